package node

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/resume"
)

// stamps tell whether a child that is built now would get the mounts and the files
// that one got which was built just after they were taken.
type stamps struct {
	mounts int // this process's mountinfo, on which poll reports any change
	files  []stamp
}

// stamp is what a path of the machine's leads to. It has only the path if that is nothing.
type stamp struct {
	path           string
	contents       bool // They matter too.
	device, inode  uint64
	mode, uid, gid uint32
	changed        unix.Timespec
}

func takeStamp(path string, contents bool) stamp {
	s := stamp{path: path, contents: contents}
	var st unix.Stat_t
	if unix.Stat(path, &st) == nil {
		s.device, s.inode, s.mode, s.uid, s.gid = st.Dev, st.Ino, st.Mode, st.Uid, st.Gid
		if contents {
			s.changed = st.Ctim
		}
	}
	return s
}

func takeStamps(config *configs.Config, d *descriptor.Descriptor) (*stamps, error) {
	// Not an os.File: the runtime's poller would swallow the report.
	mounts, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("open mountinfo", err)
	}
	s := &stamps{mounts: mounts, files: []stamp{takeStamp(config.Rootfs, false)}}
	for _, m := range config.Mounts {
		if m.IsBind() {
			s.files = append(s.files, takeStamp(m.Source, false))
		}
	}
	add := func(paths []string, contents bool) {
		for _, path := range paths {
			if outside := pathOutside(config, path); outside != "" {
				s.files = append(s.files, takeStamp(outside, contents))
			}
		}
	}
	opened, compared := resume.Paths(d)
	add(slices.Concat(opened, config.MaskPaths, config.ReadonlyPaths), false)
	add(compared, true)
	return s, nil
}

// pathOutside returns where the machine has a path of a container's, or "" if that is
// on a file system which is made for the container.
func pathOutside(config *configs.Config, path string) string {
	for _, m := range slices.Backward(config.Mounts) {
		rest, under := strings.CutPrefix(path+"/", filepath.Join("/", m.Destination)+"/")
		switch {
		case under && m.IsBind():
			return filepath.Join(m.Source, rest)
		case under:
			return ""
		}
	}
	return filepath.Join(config.Rootfs, path)
}

// hold reports whether nothing has changed. It can be asked once.
func (s *stamps) hold() bool {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(s.mounts), Events: unix.POLLPRI}}, 0)
	return n == 0 && err == nil && !slices.ContainsFunc(s.files, func(was stamp) bool { return takeStamp(was.path, was.contents) != was })
}

func (s *stamps) close() { unix.Close(s.mounts) }
