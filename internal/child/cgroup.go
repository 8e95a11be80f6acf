package child

import (
	"maps"
	"path/filepath"
	"sync"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/cgroups/fs"
	"github.com/opencontainers/cgroups/manager"
	"golang.org/x/sys/unix"
)

var hierarchyTops = sync.OnceValues(func() (cgroups.Manager, error) {
	return manager.New(&cgroups.Cgroup{Path: "/", Resources: new(cgroups.Resources)})
})

// newManager is manager.New. For a cgroup v1 that has only a name, that reads
// /proc/self/cgroup and the mount table's entries again for each controller,
// which takes a tenth of a fork.
func newManager(config *cgroups.Cgroup) (cgroups.Manager, error) {
	if cgroups.IsCgroup2UnifiedMode() || config.Systemd || config.Path != "" || config.Parent != "" {
		return manager.New(config)
	}
	tops, err := hierarchyTops()
	if err != nil {
		return manager.New(config)
	}
	own, err := cgroups.ParseCgroupFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	paths := maps.Clone(tops.GetPaths())
	for controller, top := range paths {
		dir, known := own[controller]
		// The mount may show only a part of the hierarchy.
		if dir = filepath.Join(top, dir); !known || unix.Access(dir, unix.F_OK) != nil {
			return manager.New(config)
		}
		paths[controller] = filepath.Join(dir, config.Name)
	}
	return manager.NewWithPaths(config, paths)
}

// noteBlkioNames makes the first Set of a cgroup v1, in which the library notes in a
// global, with no lock, what blkio's files are called.
var noteBlkioNames = sync.OnceFunc(func() {
	nothing := &cgroups.Resources{SkipDevices: true}
	if m, err := fs.NewManager(&cgroups.Cgroup{Resources: nothing}, map[string]string{"blkio": "/sys/fs/cgroup/blkio"}); err == nil {
		_ = m.Set(nothing) // It writes to no file.
	}
})
