package capture

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

func signalActions(c *caller, status *procfs.Record) (map[int][4]uint64, error) {
	const maskSize = 8
	// SIGCHLD's flags have an effect even without a handler.
	changed := status.Number("SigCgt", 16) | status.Number("SigIgn", 16) | 1<<(unix.SIGCHLD-1)
	actions := make(map[int][4]uint64)
	for signal := 1; signal <= descriptor.MaxSignal; signal++ {
		if changed&(1<<(signal-1)) == 0 {
			continue
		}
		action, err := c.ask(unix.SYS_RT_SIGACTION, uint64(signal), 0, c.buffer(), maskSize)
		if err != nil {
			return nil, err
		}
		actions[signal] = action
	}
	return actions, status.Err()
}

// describePending reads the signals that wait for a process and for its threads,
// and counts them.
func describePending(p *process) (count int, err error) {
	if p.out.Signals.Pending, err = pendingSignals(p.main(), unix.PTRACE_PEEKSIGINFO_SHARED, p.status.Number("ShdPnd", 16)); err != nil {
		return 0, err
	}
	count = len(p.out.Signals.Pending)
	for i, t := range p.threads {
		out := &p.out.Threads[i]
		if mask := t.status.Number("SigPnd", 16); mask != 0 || len(p.out.POSIXTimers) > 0 {
			if out.Pending, err = pendingSignals(t, 0, mask); err != nil {
				return 0, err
			}
		}
		count += len(out.Pending)
	}
	return count, nil
}

// maxPending bounds a queue of signals, which the kernel walks from its start for each
// one that it is asked for.
const maxPending = 4096

// pendingSignals returns the signals that wait in a thread's queue, or with
// PTRACE_PEEKSIGINFO_SHARED in its process's. The mask has a bit for each
// that was pending when it stopped.
func pendingSignals(t *thread, flags uint32, mask uint64) ([]descriptor.Siginfo, error) {
	const unblockable = 1<<(unix.SIGKILL-1) | 1<<(unix.SIGSTOP-1)
	var pending []descriptor.Siginfo
	for unqueued, offset := mask&^unblockable, uint64(0); ; offset++ {
		var info descriptor.Siginfo
		args := struct {
			offset       uint64
			flags, count uint32
		}{offset, flags, 1}
		n, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_PEEKSIGINFO, uintptr(t.tid),
			uintptr(unsafe.Pointer(&args)), uintptr(unsafe.Pointer(&info)), 0, 0)
		if errno != 0 {
			return nil, fmt.Errorf("read pending signals: %w", errno)
		}
		if n == 0 {
			return append(pending, bareSignals(unqueued)...), nil
		}
		if offset == maxPending {
			return nil, fmt.Errorf("thread %d or its process has more than %d pending signals; let it take them first", t.id(), maxPending)
		}
		if bit := uint64(1) << (info.Signal() - 1); bit&unblockable == 0 {
			pending, unqueued = append(pending, info), unqueued&^bit
		}
	}
}

// bareSignals stands in for signals that the kernel had no room to queue.
func bareSignals(mask uint64) []descriptor.Siginfo {
	var signals []descriptor.Siginfo
	for signal := 1; signal <= descriptor.MaxSignal; signal++ {
		if mask&(1<<(signal-1)) != 0 {
			signals = append(signals, descriptor.Siginfo{byte(signal)})
		}
	}
	return signals
}
