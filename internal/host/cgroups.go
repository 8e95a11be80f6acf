package host

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/cgroups"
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
