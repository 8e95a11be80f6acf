package resume

import (
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// maskSize is that of the kernel's sigset_t.
const maskSize = 8

// planSignalActions sets every action, since the stub may have inherited some,
// and queues the signals that were pending. The stub blocks them all.
func planSignalActions(p *stub.Program, process *descriptor.Process) {
	signals := &process.Signals
	standard := p.Words(0, 0, 0, 0)
	for signal := 1; signal <= descriptor.MaxSignal; signal++ {
		if signal == int(unix.SIGKILL) || signal == int(unix.SIGSTOP) {
			continue
		}
		action := standard
		if a, ok := signals.Actions[signal]; ok {
			action = p.Words(a[:]...)
		}
		p.Call("set a signal's action", unix.SYS_RT_SIGACTION, signal, action, 0, maskSize)
	}
	for _, info := range signals.Pending {
		p.Call("queue a pending signal", unix.SYS_RT_SIGQUEUEINFO, process.ID, info.Signal(), info[:])
	}
}

// planPendingFor must be run by the thread itself: nobody else may send it a
// signal in the kernel's name.
func planPendingFor(p *stub.Program, pid int, t *descriptor.Thread) {
	for _, info := range t.Pending {
		p.Call("queue a pending signal", unix.SYS_RT_TGSIGQUEUEINFO, pid, t.ID, info.Signal(), info[:])
	}
}
