package resume

import (
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// planLimits gives the child the parent's limits, under its own hard ones. A
// limit that the child's bundle names yields only to the program's own change.
func planLimits(p *stub.Program, parents []descriptor.Limit, own []unix.Rlimit, named uint32, raised bool) {
	if files := own[unix.RLIMIT_NOFILE]; raised {
		p.Call("set a resource limit", unix.SYS_SETRLIMIT, unix.RLIMIT_NOFILE, p.Words(files.Cur, files.Max))
	}
	for _, l := range parents {
		hard := min(l.Hard, own[l.Resource].Max)
		want := unix.Rlimit{Cur: min(l.Soft, hard), Max: hard}
		if want != own[l.Resource] && (!l.Unnamed || named&(1<<l.Resource) == 0) {
			p.Call("set a resource limit", unix.SYS_SETRLIMIT, l.Resource, p.Words(want.Cur, want.Max))
		}
	}
}

func enter(p *stub.Program, path string) {
	dir := open(p, path, unix.O_PATH|unix.O_DIRECTORY, 0).Result()
	p.Call("enter "+path, unix.SYS_FCHDIR, dir)
	closeFD(p, dir)
}

func planDirectory(p *stub.Program, process *descriptor.Process) {
	enter(p, process.Cwd)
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
