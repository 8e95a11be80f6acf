package capture

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// interruptCalls ends with EINTR the calls that a signal has interrupted during
// the pause. A child would otherwise run the handler first, and then wait in the
// call for a signal that has gone.
func interruptCalls(p *process) {
	const flags, restart = 1, 0x10000000 // SA_RESTART
	signals := &p.out.Signals
	for i, t := range p.threads {
		out := &p.out.Threads[i]
		// Like the kernel, prefer the main thread for the process's signals.
		if at := firstHandled(signals.Pending, signals, t.mask); at >= 0 && firstHandled(out.Pending, signals, t.mask) < 0 {
			out.Pending = append(out.Pending, signals.Pending[at])
			signals.Pending = slices.Delete(signals.Pending, at, at+1)
		}
		at := firstHandled(out.Pending, signals, t.mask)
		if at < 0 || t.regs.Orig_rax == noSyscall {
			continue
		}
		restarts := signals.Actions[out.Pending[at].Signal()][flags]&restart != 0
		if code := int64(t.regs.Rax); code == restartNoHand || code == restartBlock || code == restartSys && !restarts {
			failed := -int64(unix.EINTR)
			out.Registers.Rax, out.Registers.Rip = uint64(failed), t.regs.Rip
		}
	}
}

// firstHandled returns the index of the signal whose handler a thread with that
// mask would be sent to first, or -1.
func firstHandled(pending []descriptor.Siginfo, signals *descriptor.Signals, mask uint64) int {
	const handler, ignore = 0, 1
	first := -1
	for i := range pending {
		signal := pending[i].Signal()
		if mask&(1<<(signal-1)) == 0 && signals.Actions[signal][handler] > ignore && (first < 0 || signal < pending[first].Signal()) {
			first = i
		}
	}
	return first
}

// awaitDelivery gives a main thread that was let go the time to take the signals
// that its process was sent during the pause. Any thread would, but the kernel
// prefers this one where it can, and Python counts on that.
func (t *thread) awaitDelivery() {
	const patience = 100 * time.Millisecond
	waiting := ^uint64(0)
	for began := time.Now(); time.Since(began) < patience; time.Sleep(50 * time.Microsecond) {
		status := t.dir.Record("status")
		if waiting &= status.Number("ShdPnd", 16) & status.Number("SigCgt", 16) &^ status.Number("SigBlk", 16); waiting == 0 {
			return
		}
	}
}
