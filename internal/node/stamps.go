package node

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/resume"
)

// stamps tell whether a child that is built now would get the mounts and the files that
// a spare has got. Each is taken before the step of the build that depends on it.
type stamps struct {
	// mounts are the mountinfos of this process and of the spare, on which poll reports any
	// change. A mount is lost if the file beneath it is replaced, even from outside.
	mounts []unix.PollFd
	root   int // the spare's
	files  []stamp
	wanted []stamp // the paths in a root that a build looks at
}

// stamp is what a path leads to. It has only the first fields if that is nothing.
type stamp struct {
	dir      int
	path     string
	contents bool // They matter too.

	device, inode  uint64
	mode, uid, gid uint32
	changed        unix.Timespec
}

// renewed returns a stamp of the same path, as of now.
func (s stamp) renewed() stamp {
	s = stamp{dir: s.dir, path: s.path, contents: s.contents}
	var st unix.Stat_t
	if unix.Fstatat(s.dir, s.path, &st, 0) == nil {
		s.device, s.inode, s.mode, s.uid, s.gid = st.Dev, st.Ino, st.Mode, st.Uid, st.Gid
		if s.contents {
			s.changed = st.Ctim
		}
	}
	return s
}

// stampOutside comes before the container is built, from the bundle in dir.
func stampOutside(dir string, config *configs.Config, d *descriptor.Descriptor) (*stamps, error) {
	s := &stamps{root: -1}
	if err := s.watchMounts(procfs.Self); err != nil {
		return nil, err
	}
	opened, compared := resume.Paths(d)
	for i, path := range slices.Concat(compared, opened, config.MaskPaths, config.ReadonlyPaths) {
		if !strings.HasPrefix(path, "/proc/") {
			s.wanted = append(s.wanted, stamp{path: path, contents: i < len(compared)})
		}
	}

	add := func(path string, contents bool) {
		s.files = append(s.files, stamp{dir: unix.AT_FDCWD, path: path, contents: contents}.renewed())
	}
	add(dir, false)
	add(config.Rootfs, false)
	for _, m := range config.Mounts {
		if m.IsBind() {
			add(m.Source, false)
		}
	}
	if !config.Readonlyfs { // Its overlay would not show that a file beneath is replaced.
		for _, w := range s.wanted {
			add(config.Rootfs+"/"+w.path, w.contents)
		}
	}
	return s, nil
}

func (s *stamps) watchMounts(process procfs.Dir) error {
	// Not an os.File: the runtime's poller would swallow the report.
	fd, err := unix.Open(process.Path("mountinfo"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("open mountinfo", err)
	}
	s.mounts = append(s.mounts, unix.PollFd{Fd: int32(fd), Events: unix.POLLPRI})
	return nil
}

// stampInside comes before the stub, whose pid is given, is resumed.
func (s *stamps) stampInside(pid int) (err error) {
	if err := s.watchMounts(procfs.Process(pid)); err != nil {
		return err
	}
	if s.root, err = procfs.Process(pid).Root(); err != nil {
		return fmt.Errorf("open the spare's root: %w", err)
	}
	for _, w := range s.wanted {
		w.dir, w.path = s.root, "./"+w.path
		// A link would lead stat out of that root.
		fd, _, err := procfs.Lookup(w.dir, w.path, unix.RESOLVE_NO_SYMLINKS)
		if errors.Is(err, unix.ELOOP) {
			return errNoSpare
		}
		if err == nil {
			unix.Close(fd)
		}
		s.files = append(s.files, w.renewed())
	}
	return nil
}

// excuse takes the stamps again of the files that the spare has been given.
func (s *stamps) excuse(written []descriptor.Written) {
	given := make(map[string]bool)
	for i := range written {
		given["./"+written[i].Path] = true
	}
	for i, f := range s.files {
		if given[f.path] {
			s.files[i] = f.renewed()
		}
	}
}

// hold reports whether nothing has changed. It can be asked once.
func (s *stamps) hold() bool {
	n, err := unix.Poll(s.mounts, 0)
	return n == 0 && err == nil && !slices.ContainsFunc(s.files, func(was stamp) bool { return was.renewed() != was })
}

func (s *stamps) close() {
	for _, m := range s.mounts {
		unix.Close(int(m.Fd))
	}
	unix.Close(s.root)
}
