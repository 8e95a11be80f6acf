package descriptor

import (
	"errors"
	"fmt"
)

// Process is a process and its threads.
type Process struct {
	Place
	// Threads begins with the main thread.
	Threads []Thread
	Memory  Memory
	FDs     []FD
	Signals Signals
	// Timers are ITIMER_REAL, ITIMER_VIRTUAL and ITIMER_PROF.
	Timers      [3]Timer
	POSIXTimers []POSIXTimer `cbor:",omitempty"`
	Undo        []Undo       `cbor:",omitempty"`
	Filters     []Filter     `cbor:",omitempty"`

	Cwd      string
	Umask    *uint32 // nil if it is the bundle's
	Dumpable bool
	Settings ProcessSettings `cbor:",omitempty"`
	// Limits are the resource limits, but for those that are still as its
	// bundle named them.
	Limits []Limit
}

// Resources is the number of resource limits.
const Resources = 16

// Limit is a resource limit.
type Limit struct {
	Resource   int
	Soft, Hard uint64
	// Unnamed is set if the bundle left this limit open, so that it may not be
	// the program's choice.
	Unnamed bool `cbor:",omitempty"`
}

func (p *Process) validate() error {
	for _, l := range p.Limits {
		if l.Resource < 0 || l.Resource >= Resources {
			return fmt.Errorf("there is no resource limit %d", l.Resource)
		}
	}
	return errors.Join(validatePath(p.Cwd), validateThreads(p.ID, p.Threads), p.Signals.validate(), validateTimers(p.POSIXTimers), p.validateFilters())
}
