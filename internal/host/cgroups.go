package host

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/cgroups"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// CgroupRoot is where the cgroup hierarchies are mounted.
const CgroupRoot = "/sys/fs/cgroup"

// Hierarchy is a mounted cgroup hierarchy.
type Hierarchy struct {
	// Top is its mount point, and Own is this process's cgroup in it.
	Top, Own string
}

// Cgroups returns the hierarchies that this process is in.
func Cgroups() ([]Hierarchy, error) {
	own, err := cgroups.ParseCgroupFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	if cgroups.IsCgroup2UnifiedMode() {
		return []Hierarchy{{CgroupRoot, filepath.Join(CgroupRoot, own[""])}}, nil
	}

	mounts, err := cgroups.GetCgroupMounts(false)
	if err != nil {
		return nil, err
	}
	var all []Hierarchy
	for _, m := range mounts {
		if path, err := m.GetOwnCgroup(own); err == nil {
			all = append(all, Hierarchy{m.Mountpoint, filepath.Join(m.Mountpoint, strings.TrimPrefix(path, m.Root))})
		}
	}
	const unified = CgroupRoot + "/unified"
	if _, err := os.Stat(unified + "/cgroup.procs"); err == nil {
		all = append(all, Hierarchy{unified, filepath.Join(unified, own[""])})
	}
	return all, nil
}

// LeaveCgroups moves a process from the caller's cgroups to the top of each
// hierarchy. Under cgroup v2 the top of a cgroup namespace may hold no process,
// so there it goes to a cgroup named mitosisd.
func LeaveCgroups(pid int) error {
	hierarchies, err := Cgroups()
	for _, h := range hierarchies {
		if h.Own == h.Top {
			continue
		}
		moveErr := cgroups.WriteCgroupProc(h.Top, pid)
		if errors.Is(moveErr, unix.EBUSY) {
			own := filepath.Join(h.Top, "mitosisd")
			moveErr = errors.Join(os.MkdirAll(own, 0o755), cgroups.WriteCgroupProc(own, pid))
		}
		err = errors.Join(err, moveErr)
	}
	return err
}

// OpenFreezer opens the cgroup v1 freezer.state of a process, or returns nil.
func OpenFreezer(pid int) *os.File {
	if cgroups.IsCgroup2UnifiedMode() {
		return nil
	}
	paths, _ := cgroups.ParseCgroupFile(procfs.Process(pid).Path("cgroup"))
	path := filepath.Join(CgroupRoot, "freezer", paths["freezer"], "freezer.state")
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	return os.NewFile(uintptr(fd), path)
}

// ShareMemoryCgroup moves a process into the cgroup that is charged for the
// memory of another, if the host has one.
func ShareMemoryCgroup(pid, with int) error {
	paths, err := cgroups.ParseCgroupFile(procfs.Process(with).Path("cgroup"))
	if err != nil {
		return err
	}
	if cgroups.IsCgroup2UnifiedMode() {
		return cgroups.WriteCgroupProc(filepath.Join(CgroupRoot, paths[""]), pid)
	}
	path, ok := paths["memory"]
	if !ok {
		return nil
	}
	top, root, err := cgroups.FindCgroupMountpointAndRoot(CgroupRoot, "memory")
	if err != nil {
		return err
	}
	return cgroups.WriteCgroupProc(filepath.Join(top, strings.TrimPrefix(path, root)), pid)
}
