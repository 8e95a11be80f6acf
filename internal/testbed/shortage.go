package testbed

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// NoDescriptors is the Strike after which the process can make no descriptor.
func NoDescriptors(pid int) (func() error, error) {
	var old unix.Rlimit
	if err := unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, &old); err != nil {
		return nil, err
	}
	const stdio = 3
	return func() error {
		_ = unix.Prlimit(pid, unix.RLIMIT_NOFILE, &old, nil) // It may have ended.
		return nil
	}, unix.Prlimit(pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: stdio, Max: old.Max}, nil)
}

// A Shortage is a cgroup of the test bed that has none of something.
type Shortage struct {
	home, dir  string
	file, lift string
}

// NewShortage makes one for the controller "pids" or "memory". The caller closes it.
func NewShortage(controller string) (*Shortage, error) {
	if err := requireInside(); err != nil {
		return nil, err
	}
	s := &Shortage{home: filepath.Join(cgroupRoot, controller), file: controller + ".max", lift: "max"}
	top := s.home
	if _, err := os.Stat(filepath.Join(cgroupRoot, leafCgroup)); err == nil {
		top, s.home = cgroupRoot, filepath.Join(cgroupRoot, leafCgroup)
	} else if controller == "memory" {
		s.file, s.lift = "memory.limit_in_bytes", "-1"
	}
	var err error
	s.dir, err = os.MkdirTemp(top, "shortage-")
	return s, err
}

// Strike moves a process into the cgroup. What it has already stays charged elsewhere.
func (s *Shortage) Strike(pid int) (func() error, error) {
	// Under cgroup v1 the limit can't go below what the last process has left there.
	limit := []byte("0")
	if s.lift == "-1" {
		limit, _ = os.ReadFile(filepath.Join(s.dir, "memory.usage_in_bytes")) // Else the write fails.
	}
	return s.relieve, errors.Join(writeControl(s.dir, s.file, string(limit)), writeControl(s.dir, "cgroup.procs", strconv.Itoa(pid)))
}

func (s *Shortage) relieve() error {
	procs, err := os.ReadFile(filepath.Join(s.dir, "cgroup.procs"))
	for pid := range strings.FieldsSeq(string(procs)) {
		_ = writeControl(s.home, "cgroup.procs", pid) // It may have ended.
	}
	return errors.Join(err, writeControl(s.dir, s.file, s.lift))
}

// Close removes the cgroup.
func (s *Shortage) Close() error { return errors.Join(s.relieve(), cgroups{{Dir: s.dir}}.remove()) }

// A Disk is a file system that holds a node's directories and its log.
type Disk string

// NewDisk gives one to a node that has run nothing yet. The caller closes it.
func (n *Node) NewDisk() (Disk, error) {
	d := Disk(filepath.Dir(n.Dir))
	if err := unix.Mount("tmpfs", string(d), "tmpfs", 0, "mode=755,"+roomy); err != nil {
		return "", fmt.Errorf("mount %s: %w", d, err)
	}
	// To tmpfs, a size of no blocks is no limit.
	return d, os.WriteFile(filepath.Join(string(d), "block"), []byte{0}, 0o600)
}

const roomy = "size=64m,nr_inodes=64k"

// NoBlocks is the Strike after which files can be made, but not written.
func (d Disk) NoBlocks(int) (func() error, error) {
	return d.shrink(func(fs *unix.Statfs_t) string { return fmt.Sprint("nr_blocks=", fs.Blocks-fs.Bfree) })
}

// NoInodes is the Strike after which none can be made.
func (d Disk) NoInodes(int) (func() error, error) {
	return d.shrink(func(fs *unix.Statfs_t) string { return fmt.Sprint("nr_inodes=", fs.Files-fs.Ffree) })
}

// shrink tries again if somebody has written meanwhile.
func (d Disk) shrink(used func(*unix.Statfs_t) string) (func() error, error) {
	return func() error { return d.resize(roomy) }, Await(func() error {
		var fs unix.Statfs_t
		if err := unix.Statfs(string(d), &fs); err != nil {
			return err
		}
		return d.resize(used(&fs))
	})
}

func (d Disk) resize(options string) error {
	return os.NewSyscallError("remount with "+options, unix.Mount("", string(d), "", unix.MS_REMOUNT, options))
}

// Close takes the file system away.
func (d Disk) Close() error { return unix.Unmount(string(d), unix.MNT_DETACH) }
