package capture

import (
	"errors"
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/procfs"
)

const timerfdLink = "anon_inode:[timerfd]"

func (t *fileTable) describeTimerfd(f *openFile) (descriptor.File, error) {
	alarm, err := t.readAlarm(f)
	if err != nil {
		return descriptor.File{}, fmt.Errorf("read the timerfd on fd %d: %w", f.fd, err)
	}
	return descriptor.File{Kind: descriptor.Timerfd, Flags: f.flags, Alarm: alarm}, nil
}

func (t *fileTable) readAlarm(f *openFile) (*descriptor.Alarm, error) {
	fd, err := t.borrowFile(f)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	// A periodic timer stands still from its expiry until it is asked.
	var asked unix.ItimerSpec
	if err := unix.TimerfdGettime(fd, &asked); err != nil {
		return nil, err
	}
	a, err := alarmIn(t.dir.Record(f.infoName()))
	if err != nil {
		return nil, err
	}
	if a.Next == 0 && asked.Value != (unix.Timespec{}) { // It has expired in between.
		a.Next, a.Ticks = a.Interval, max(a.Ticks, 1)
	}
	if a.Next > 0 && a.Flags&unix.TFD_TIMER_ABSTIME != 0 {
		var now time.Duration
		now, err = t.now(a.Clock)
		a.Next = min(a.Next, math.MaxInt64-now) + now
	}
	return a, err
}

// alarmIn reads a timerfd's fdinfo, where Next is relative.
func alarmIn(info *procfs.Record) (*descriptor.Alarm, error) {
	var left [4]uint64
	_, intervalErr := fmt.Sscanf(info.Text("it_interval"), "(%d, %d)", &left[0], &left[1])
	_, valueErr := fmt.Sscanf(info.Text("it_value"), "(%d, %d)", &left[2], &left[3])
	setting := settingOf(left, time.Nanosecond)
	a := &descriptor.Alarm{
		Clock: int(info.Number("clockid", 10)), Flags: int(info.Number("settime flags", 8)),
		Next: setting.Remaining, Interval: setting.Interval, Ticks: info.Number("ticks", 10),
	}
	return a, errors.Join(intervalErr, valueErr, info.Err())
}

// now reads a clock as the process would.
func (p *process) now(clock int) (time.Duration, error) {
	offsets, offsetsErr := host.Offsets(p.dir)
	now, err := host.Now(offsets)
	switch err = errors.Join(err, offsetsErr); clock {
	case unix.CLOCK_MONOTONIC:
		return now.Monotonic, err
	case unix.CLOCK_BOOTTIME, unix.CLOCK_BOOTTIME_ALARM:
		return now.Boottime, err
	}
	return time.Duration(time.Now().UnixNano()), nil
}
