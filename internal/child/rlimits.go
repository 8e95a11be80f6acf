package child

import (
	"slices"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"
)

// startingMemlock is the limit on locked memory that this process was given. On
// cgroup v2 the cgroups library lifts ours whenever it loads device rules. A
// cold start's init is forked before that, but a child may come after.
var startingMemlock = func() (limit unix.Rlimit) {
	_ = unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) // It can't fail.
	return limit
}()

// withRlimits returns a copy of process that lists every limit to set.
func withRlimits(config *configs.Config, process *libcontainer.Process) *libcontainer.Process {
	p := *process
	if len(p.Rlimits) == 0 {
		p.Rlimits = config.Rlimits
	}
	if !slices.ContainsFunc(p.Rlimits, func(l configs.Rlimit) bool { return l.Type == unix.RLIMIT_MEMLOCK }) {
		p.Rlimits = append(slices.Clip(p.Rlimits), configs.Rlimit{Type: unix.RLIMIT_MEMLOCK, Soft: startingMemlock.Cur, Hard: startingMemlock.Max})
	}
	return &p
}
