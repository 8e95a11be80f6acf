package resume

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// ownFilters loads the seccomp filters that a process had loaded itself. They are
// the last steps, since they may forbid any other.
type ownFilters struct {
	p       *stub.Program
	process *descriptor.Process
	common  int
	fprogs  []uint64

	ready, loaded func() // barriers
}

func newOwnFilters(p *stub.Program, process *descriptor.Process) *ownFilters {
	o := &ownFilters{p: p, process: process, common: process.CommonFilters()}
	o.ready, o.loaded = p.Barrier(len(process.Threads)), p.Barrier(len(process.Threads))
	for _, f := range process.Filters {
		o.fprogs = append(o.fprogs, p.Words(uint64(len(f.BPF)/unix.SizeofSockFilter), p.Bytes(f.BPF)))
	}
	return o
}

// plan adds a thread's steps. The others wait while the main one loads those
// that they have in common.
func (o *ownFilters) plan(t *descriptor.Thread) {
	if o.common > 0 {
		o.ready()
		if t.ID == o.process.ID {
			o.load(t, 0, o.common)
		}
		o.loaded()
	}
	o.load(t, o.common, len(t.Filters))
}

func (o *ownFilters) load(t *descriptor.Thread, from, to int) {
	for n := from; n < to; n++ {
		o.p.Call("load the program's seccomp filter", unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER,
			o.process.LoadFlags(t, n, o.common), o.fprogs[t.Filters[n]]).Want(0)
	}
}

// checkLastSteps looks whether the bundle's profile allows the calls that a stub
// makes for the program after the start, when it can no longer report a failure.
func checkLastSteps(d *descriptor.Descriptor, profile *confine.Filter) error {
	for i := range d.Processes {
		process := &d.Processes[i]
		common := process.CommonFilters()
		for j := range process.Threads {
			t := &process.Threads[j]
			// One thread stands for all: libc registers each in the same way.
			if j == 0 && t.Rseq.Addr != 0 && !profile.Allows(unix.SYS_RSEQ, t.Rseq.Addr, uint64(t.Rseq.Len), 0, uint64(t.Rseq.Signature)) {
				return fmt.Errorf("process %d (%s) uses rseq, which the bundle's profile forbids; allow that call", process.ID, t.Name)
			}
			for n := range t.Filters {
				if !profile.Allows(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, process.LoadFlags(t, n, common), confine.AnyPointer) {
					return fmt.Errorf("process %d (%s) has a seccomp filter of its own, and the bundle's profile forbids loading one; allow the seccomp call", process.ID, process.Threads[0].Name)
				}
			}
		}
	}
	return nil
}
