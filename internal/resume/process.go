package resume

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// applyLimits repeats the program's changes to its limits, within its bundle's.
func applyLimits(pid int, limits []descriptor.Limit) error {
	for _, l := range limits {
		var bundle unix.Rlimit
		err := unix.Prlimit(pid, l.Resource, nil, &bundle)
		if err == nil {
			hard := min(l.Hard, bundle.Max)
			err = unix.Prlimit(pid, l.Resource, &unix.Rlimit{Cur: min(l.Soft, hard), Max: hard}, nil)
		}
		if err != nil {
			return fmt.Errorf("set resource limit %d: %w", l.Resource, err)
		}
	}
	return nil
}

func planDirectory(p *stub.Program, process *descriptor.Process) {
	dir := open(p, process.Cwd, unix.O_PATH|unix.O_DIRECTORY, 0).Result()
	p.Call("enter "+process.Cwd, unix.SYS_FCHDIR, dir)
	closeFD(p, dir)
	if process.Umask != nil {
		p.Call("set the umask", unix.SYS_UMASK, *process.Umask)
	}
}

// planDumpable comes after the last change of ids, which would undo it.
func planDumpable(p *stub.Program, process *descriptor.Process) {
	var dumpable int
	if process.Dumpable {
		dumpable = 1
	}
	p.Call("set the dumpable flag", unix.SYS_PRCTL, unix.PR_SET_DUMPABLE, dumpable)
}

func planTimers(p *stub.Program, process *descriptor.Process) {
	split := func(d time.Duration) (seconds, microseconds uint64) {
		return uint64(d / time.Second), uint64(d % time.Second / time.Microsecond)
	}
	for which, timer := range process.Timers {
		if timer.Remaining > 0 {
			var value [4]uint64
			value[0], value[1] = split(timer.Interval)
			value[2], value[3] = split(timer.Remaining)
			p.Call("start an interval timer", unix.SYS_SETITIMER, which, p.Words(value[:]...), 0)
		}
	}
}
