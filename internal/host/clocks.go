package host

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// Clocks are the two clocks that a time namespace can shift.
type Clocks struct {
	Monotonic, Boottime time.Duration
}

// Offsets returns how far a process's time namespace shifts its clocks.
func Offsets(process procfs.Dir) (Clocks, error) {
	var c Clocks
	b, err := process.Read("timens_offsets")
	if errors.Is(err, fs.ErrNotExist) { // The kernel has no time namespaces.
		return c, nil
	}
	if err != nil {
		return c, err
	}
	for line := range strings.Lines(string(b)) {
		var clock string
		var seconds, nanoseconds time.Duration
		if _, err := fmt.Sscan(line, &clock, &seconds, &nanoseconds); err != nil {
			return c, fmt.Errorf("%s: %w", process.Path("timens_offsets"), err)
		}
		switch offset := seconds*time.Second + nanoseconds; clock {
		case "monotonic":
			c.Monotonic = offset
		case "boottime":
			c.Boottime = offset
		}
	}
	return c, nil
}

// Now returns the clocks as a process with the given offsets reads them.
func Now(offsets Clocks) (Clocks, error) {
	own, err := Offsets(procfs.Self)
	var monotonic, boottime unix.Timespec
	err = errors.Join(err,
		unix.ClockGettime(unix.CLOCK_MONOTONIC, &monotonic),
		unix.ClockGettime(unix.CLOCK_BOOTTIME, &boottime))
	return Clocks{
		Monotonic: time.Duration(monotonic.Nano()) - own.Monotonic + offsets.Monotonic,
		Boottime:  time.Duration(boottime.Nano()) - own.Boottime + offsets.Boottime,
	}, err
}
