package descriptor

import (
	"fmt"
	"slices"
)

// Ring is an io_uring with no request in flight.
type Ring struct {
	Submissions, Completions uint32 // the sizes of its queues
	// Direct is set for IORING_SETUP_NO_SQARRAY.
	Direct bool `cbor:",omitempty"`
	// Done counts the requests that it has served.
	Done uint32
	// Queues and Entries are the memory that the program shares with the kernel.
	Queues, Entries []byte
}

// MaxDone is the most that a ring may have served. Nothing sets the kernel's
// count, so a child's ring must serve as many empty requests.
const MaxDone = 1 << 24

func (d *Descriptor) validateRings() error {
	if slices.ContainsFunc(d.Files, func(f File) bool { return f.Kind == RingFile && (f.Ring == nil || f.Ring.Done > MaxDone) }) {
		return fmt.Errorf("an io_uring has no state, or has served more than %d requests", MaxDone)
	}
	for i := range d.Processes {
		for _, m := range d.Processes[i].Memory.Mappings {
			if m.Kind == OfRing && (m.File < 0 || m.File >= len(d.Files) || d.Files[m.File].Kind != RingFile) {
				return fmt.Errorf("mapping %v is of no io_uring", m.Span)
			}
		}
	}
	return nil
}
