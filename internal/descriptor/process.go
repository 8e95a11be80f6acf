package descriptor

import (
	"errors"
	"time"
)

// Process is a process and its threads.
type Process struct {
	// Threads begins with the main thread.
	Threads []Thread
	Memory  Memory
	FDs     []FD
	Signals Signals
	// Timers are ITIMER_REAL, ITIMER_VIRTUAL and ITIMER_PROF.
	Timers [3]Timer

	Cwd      string
	Umask    *uint32 // nil if it is the bundle's
	Dumpable bool
	// Limits are the resource limits that the program changed.
	Limits []Limit
}

// Timer is an interval timer. It is off if Remaining is zero.
type Timer struct {
	Remaining, Interval time.Duration
}

// Limit is a resource limit.
type Limit struct {
	Resource   int
	Soft, Hard uint64
}

func (p *Process) validate() error {
	return errors.Join(validatePath(p.Cwd), validateThreads(p.Threads), p.Signals.validate())
}
