package descriptor

import (
	"encoding/binary"
	"fmt"
)

// MaxSignal is the highest signal number.
const MaxSignal = 64

// Signals is the signal state that a process's threads share.
type Signals struct {
	// Actions holds each action that is not the default, as the kernel's
	// struct sigaction: handler, flags, restorer, mask.
	Actions map[int][4]uint64
	Pending []Siginfo
}

// Siginfo is a siginfo_t.
type Siginfo [128]byte

// Signal returns the signal's number.
func (s *Siginfo) Signal() int { return int(binary.LittleEndian.Uint32(s[:])) }

func (s *Signals) validate() error {
	for signal := range s.Actions {
		if signal < 1 || signal > MaxSignal {
			return fmt.Errorf("there is no signal %d", signal)
		}
	}
	return validatePending(s.Pending)
}

func validatePending(pending []Siginfo) error {
	for _, info := range pending {
		if signal := info.Signal(); signal < 1 || signal > MaxSignal {
			return fmt.Errorf("there is no signal %d", signal)
		}
	}
	return nil
}
