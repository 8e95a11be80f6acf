package descriptor

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Console is the terminal that the runtime gave to the parent. A child has its
// own, or none.
type Console struct {
	Settings unix.Termios
	Jobs
}

// Jobs is a terminal's part in job control.
type Jobs struct {
	// Session is the one that it controls, and Foreground a process group in
	// that. Either is zero if there is none.
	Session, Foreground int
}

// Terminal is a pseudoterminal that the program has made.
type Terminal struct {
	// Number is its name in /dev/pts.
	Number   int
	Settings unix.Termios
	Size     unix.Winsize
	Jobs

	Mode, UID, GID uint32
	Locked, Packet bool `cbor:",omitempty"`
	// HungUp is set if the slave has been open, and is no more.
	HungUp bool `cbor:",omitempty"`
}

// MaxTerminal bounds the numbers. A child must use up the lower ones.
const MaxTerminal = 4096

func (d *Descriptor) validateTerminals() error {
	masters := make([]int, len(d.Terminals))
	for _, f := range d.Files {
		if f.Kind == Master && 0 <= f.Index && f.Index < len(masters) {
			masters[f.Index]++
		}
	}
	for i, t := range d.Terminals {
		if masters[i] != 1 || t.Number < 0 || t.Number > MaxTerminal {
			return fmt.Errorf("terminal %d has a bad number, or not one master", t.Number)
		}
	}
	return nil
}
