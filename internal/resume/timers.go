package resume

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/stub"
)

func checkTimers(timers []descriptor.POSIXTimer) error {
	if n := len(timers); n > 0 && timers[n-1].ID > descriptor.MaxTimerID && !host.ChoosesTimerIDs() {
		return fmt.Errorf("a POSIX timer has the id %d; use a node with Linux 6.15", timers[n-1].ID)
	}
	return nil
}

// planPOSIXTimers makes the timers, once the threads that they name exist.
func planPOSIXTimers(p *stub.Program, timers []descriptor.POSIXTimer, chooseIDs bool) {
	if len(timers) == 0 {
		return
	}
	if chooseIDs {
		p.Call("choose timers' ids", unix.SYS_PRCTL, unix.PR_TIMER_CREATE_RESTORE_IDS, unix.PR_TIMER_CREATE_RESTORE_IDS_ON)
	}
	next, unused := 0, p.Words(0)
	for _, t := range timers {
		for ; !chooseIDs && next < t.ID; next++ { // Ids come in sequence.
			p.Call("use up a timer's id", unix.SYS_TIMER_CREATE, unix.CLOCK_MONOTONIC, 0, unused)
			p.Call("use up a timer's id", unix.SYS_TIMER_DELETE, next)
		}
		next++
		event := p.Words(t.Value, uint64(uint32(t.Signal))|uint64(t.Notify)<<32, uint64(uint32(t.Thread)), 0, 0, 0, 0, 0)
		p.Call(fmt.Sprint("make POSIX timer ", t.ID), unix.SYS_TIMER_CREATE, int(t.Clock), event, p.Words(uint64(t.ID)))
	}
	if chooseIDs {
		p.Call("stop choosing timers' ids", unix.SYS_PRCTL, unix.PR_TIMER_CREATE_RESTORE_IDS, unix.PR_TIMER_CREATE_RESTORE_IDS_OFF)
	}
}

// planTimers starts the timers, when the child starts.
func planTimers(p *stub.Program, process *descriptor.Process) {
	setting := func(t descriptor.Timer, unit time.Duration) uint64 {
		return p.Words(uint64(t.Interval/time.Second), uint64(t.Interval%time.Second/unit), uint64(t.Remaining/time.Second), uint64(t.Remaining%time.Second/unit))
	}
	for which, t := range process.Timers {
		if t.Remaining > 0 {
			p.Call("start an interval timer", unix.SYS_SETITIMER, which, setting(t, time.Microsecond), 0)
		}
	}
	for _, t := range process.POSIXTimers {
		if t.Remaining > 0 {
			p.Call("start a POSIX timer", unix.SYS_TIMER_SETTIME, t.ID, 0, setting(t.Timer, time.Nanosecond), 0)
		}
	}
}
