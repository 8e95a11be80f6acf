package capture

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
)

// A CPU clock's id is negative. It holds the complement of a pid, or of 0 for
// the caller, above three bits that give its kind.
const (
	clockKindBits = 3
	clockOfThread = 4
)

// findPOSIXTimers lists a process's timers, without their settings.
func (j *job) findPOSIXTimers(p *process) error {
	text, err := p.dir.Read("timers")
	if err != nil {
		return err
	}
	var errs []error
	for rest := strings.NewReader(string(text)); rest.Len() > 0; {
		var t descriptor.POSIXTimer
		var notify string
		if _, err := fmt.Fscanf(rest, "ID: %d\nsignal: %d/%x\nnotify: %s\nClockID: %d\n", &t.ID, &t.Signal, &t.Value, &notify, &t.Clock); err != nil {
			return fmt.Errorf("%s: %w", p.dir.Path("timers"), err)
		}
		t.Notify, t.Thread = p.recipient(notify)
		if t.Clock < 0 {
			errs = append(errs, j.nameCPUClock(p, &t))
		}
		if t.ID > descriptor.MaxTimerID && !host.ChoosesTimerIDs() {
			errs = append(errs, p.refuse(fmt.Sprintf("has a POSIX timer with an id above %d", descriptor.MaxTimerID), "prepare it earlier, or use Linux 6.15"))
		}
		p.out.POSIXTimers = append(p.out.POSIXTimers, t)
	}
	slices.SortFunc(p.out.POSIXTimers, func(a, b descriptor.POSIXTimer) int { return cmp.Compare(a.ID, b.ID) })
	return errors.Join(errs...)
}

// recipient reads a word such as signal/tid.1234.
func (p *process) recipient(word string) (notify, thread int32) {
	how, whom, _ := strings.Cut(word, "/")
	if how != "none" && strings.HasPrefix(whom, "pid.") {
		return descriptor.NotifyProcess, 0
	}
	for _, t := range p.threads {
		if whom == fmt.Sprint("tid.", t.tid) {
			return descriptor.NotifyThread, int32(t.id())
		}
	}
	return descriptor.NotifyNobody, 0
}

// nameCPUClock makes a timer's clock one that any thread of the child can use.
func (j *job) nameCPUClock(p *process, timer *descriptor.POSIXTimer) error {
	const cure = "delete it before the prepare"
	id, ofThread := int(^timer.Clock>>clockKindBits), timer.Clock&clockOfThread != 0
	switch {
	case id == 0 && (!ofThread || len(p.threads) == 1),
		ofThread && slices.ContainsFunc(p.threads, func(t *thread) bool { return t.id() == id }),
		!ofThread && slices.ContainsFunc(j.tree.processes, func(p *process) bool { return p.id == id }):
		return nil
	case id != 0:
		return p.refuse(fmt.Sprintf("has a POSIX timer on the CPU clock of %d, which is not forked", id), cure)
	}

	// The kernel does not say which thread made it. It is the one that can
	// watch the timer run down, while the others are stopped.
	for _, t := range p.threads {
		var before, after descriptor.Timer
		err := t.borrow(func(c *caller) (err error) {
			if before, err = posixSetting(c, timer.ID); err == nil {
				after, err = posixSetting(c, timer.ID)
			}
			return err
		})
		if err != nil || before != after {
			timer.Clock = ^int32(t.id())<<clockKindBits | timer.Clock&(1<<clockKindBits-1)
			return err
		}
	}
	return p.refuse("has an idle POSIX timer on the CPU clock of one of its threads", cure+", or make it with pthread_getcpuclockid")
}

// describeTimers reads the timers, and the signals that are pending. Timers run
// on in a stopped process, and each expiry must be in exactly one of the two.
func describeTimers(c *caller, p *process) error {
	out := p.out
	if err := readSettings(c, out, func(descriptor.Timer) bool { return true }); err != nil {
		return err
	}
	// Each further round needs a new signal. Others may go on sending those.
	seen := 0
	for range len(out.Timers) + len(out.POSIXTimers) + 1 {
		pending, err := describePending(p)
		if err != nil || pending == seen {
			return err
		}
		seen = pending
		if err := readSettings(c, out, func(t descriptor.Timer) bool { return t.Remaining > 0 }); err != nil {
			return err
		}
	}
	return nil
}

func readSettings(c *caller, out *descriptor.Process, wanted func(descriptor.Timer) bool) (err error) {
	for which := range out.Timers {
		if wanted(out.Timers[which]) {
			value, err := c.ask(unix.SYS_GETITIMER, uint64(which), c.buffer())
			if err != nil {
				return err
			}
			out.Timers[which] = settingOf(value, time.Microsecond)
		}
	}
	for i := range out.POSIXTimers {
		if t := &out.POSIXTimers[i]; wanted(t.Timer) {
			if t.Timer, err = posixSetting(c, t.ID); err != nil {
				return err
			}
		}
	}
	return nil
}

func posixSetting(c *caller, id int) (descriptor.Timer, error) {
	value, err := c.ask(unix.SYS_TIMER_GETTIME, uint64(id), c.buffer())
	return settingOf(value, time.Nanosecond), err
}

// settingOf reads a struct itimerval or itimerspec.
func settingOf(value [4]uint64, unit time.Duration) descriptor.Timer {
	duration := func(seconds, rest uint64) time.Duration {
		return time.Duration(min(seconds, math.MaxInt64/uint64(time.Second)-1))*time.Second + time.Duration(rest)*unit
	}
	return descriptor.Timer{Interval: duration(value[0], value[1]), Remaining: duration(value[2], value[3])}
}
