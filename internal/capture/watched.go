package capture

import (
	"context"
	"errors"
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// target is all that the kernel says of a watched file.
type target struct {
	device     uint32 // of its file system, in the kernel's own encoding
	number     uint64
	handleType int32
	handle     string
}

func (t target) isOn(m procfs.Mount) bool { return t.device == uint32(m.Device[0]<<20|m.Device[1]) }

// watchedFiles holds the paths that have been found for them.
type watchedFiles map[target]string

// maxSearched bounds a search, in files.
const maxSearched = 2_000_000

// search looks for watched files in a container.
type search struct {
	paths watchedFiles
	root  *os.File
	// probe is an inotify instance of our own. What it shows for a path can be
	// compared with a target, as what stat shows can't on an overlay or on Btrfs.
	probe  int
	wanted map[uint64][]target
}

// find gives each mark's target its path, or none.
func (w watchedFiles) find(ctx context.Context, dir procfs.Dir, marks []mark) error {
	if len(marks) == 0 {
		return nil
	}
	mounts, err := dir.Mounts()
	if err != nil {
		return err
	}
	s := &search{paths: w, wanted: make(map[uint64][]target)}
	if s.root, err = os.Open(dir.Path("root")); err != nil {
		return err
	}
	defer s.root.Close()
	if s.probe, err = unix.InotifyInit1(unix.IN_CLOEXEC); err != nil {
		return os.NewSyscallError("inotify_init1", err)
	}
	defer func() { go unix.Close(s.probe) }() // That takes a grace period.

	for _, m := range marks {
		known := w[m.target]
		delete(w, m.target)
		if !s.try(known, m.target) && !slices.ContainsFunc(mounts, func(mount procfs.Mount) bool { return m.isOn(mount) && s.decode(mount, m.target) }) {
			s.wanted[m.number] = append(s.wanted[m.number], m.target)
		}
	}
	var queue []string
	for _, mount := range mounts {
		if slices.ContainsFunc(marks, func(m mark) bool { return w[m.target] == "" && m.isOn(mount) }) {
			queue = append(queue, mount.Point)
		}
	}
	return s.walk(ctx, queue)
}

func (s *search) open(name string, flags int) (int, error) {
	how := unix.OpenHow{Flags: uint64(flags | unix.O_NOFOLLOW | unix.O_CLOEXEC), Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_SYMLINKS}
	return unix.Openat2(int(s.root.Fd()), name, &how)
}

// try notes a path if it leads to the target.
func (s *search) try(name string, want target) bool {
	dir, err := s.open(path.Dir(name), unix.O_PATH|unix.O_DIRECTORY)
	if err != nil || !path.IsAbs(name) {
		unix.Close(dir)
		return false
	}
	defer unix.Close(dir)
	id, err := unix.InotifyAddWatch(s.probe, procfs.Self.FD(dir)+"/"+path.Base(name), unix.IN_DELETE_SELF|unix.IN_DONT_FOLLOW)
	if err != nil {
		return false
	}
	seen, err := readMarks(procfs.Self, s.probe)
	_, rmErr := unix.InotifyRmWatch(s.probe, uint32(id))
	if errors.Join(err, rmErr) != nil || len(seen) != 1 || seen[0].target != want {
		return false
	}
	s.paths[want] = name
	return true
}

// decode asks the file system where a handle leads. An overlay can't say, and
// others know it for sure only of directories.
func (s *search) decode(mount procfs.Mount, want target) bool {
	top, err := s.open(mount.Point, unix.O_DIRECTORY)
	if err != nil {
		return false
	}
	defer unix.Close(top)
	fd, err := unix.OpenByHandleAt(top, unix.NewFileHandle(want.handleType, []byte(want.handle)), unix.O_PATH|unix.O_CLOEXEC)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	name, err := os.Readlink(procfs.Self.FD(fd))
	return err == nil && s.try(name, want)
}

// walk goes breadth first, since what is watched is seldom deep.
func (s *search) walk(ctx context.Context, queue []string) error {
	const noMount = ^uint64(0)
	look := func(dir int, name, full string, mount uint64) (st unix.Statx_t, enter bool) {
		if unix.Statx(dir, name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT|unix.AT_EMPTY_PATH, unix.STATX_TYPE|unix.STATX_INO|unix.STATX_MNT_ID, &st) != nil {
			return st, false
		}
		if s.wanted[st.Ino] = slices.DeleteFunc(s.wanted[st.Ino], func(t target) bool { return s.try(full, t) }); len(s.wanted[st.Ino]) == 0 {
			delete(s.wanted, st.Ino)
		}
		return st, st.Mode&unix.S_IFMT == unix.S_IFDIR && (mount == noMount || st.Mnt_id == mount)
	}

	for searched := 0; len(queue) > 0 && len(s.wanted) > 0 && searched < maxSearched && ctx.Err() == nil; queue = queue[1:] {
		place, err := s.open(queue[0], unix.O_PATH)
		if err != nil {
			continue
		}
		if st, isDir := look(place, "", queue[0], noMount); isDir {
			names := list(place)
			searched += len(names)
			for _, name := range names {
				if _, enter := look(place, name, path.Join(queue[0], name), st.Mnt_id); enter {
					queue = append(queue, path.Join(queue[0], name))
				}
			}
		}
		unix.Close(place)
	}
	return ctx.Err()
}

// list returns as many of a directory's names as can be had.
func list(place int) []string {
	dir, err := openIn(place, ".", unix.O_DIRECTORY, 0)
	if err != nil {
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(0)
	return names
}
