package descriptor

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/runm-project/runm/internal/span"
)

const (
	// SegmentsBase is where the contents of System V shared memory begin in a
	// seed's own layer: above those of the nameless files.
	SegmentsBase = NamelessBase + MaxContents
	// MaxSegmentBytes bounds the sum of the segments' sizes.
	MaxSegmentBytes = 1 << 43
)

// IPC is what the container has in its IPC namespace.
type IPC struct {
	Segments    []Segment      `cbor:",omitempty"`
	Semaphores  []SemaphoreSet `cbor:",omitempty"`
	Queues      []Queue        `cbor:",omitempty"`
	POSIXQueues []POSIXQueue   `cbor:",omitempty"`
}

// Empty reports whether there is no object.
func (i *IPC) Empty() bool {
	return len(i.Segments)+len(i.Semaphores)+len(i.Queues)+len(i.POSIXQueues) == 0
}

// Object is what all System V objects have.
type Object struct {
	ID                     int
	Key                    int32
	Mode, UID, GID         uint32
	CreatorUID, CreatorGID uint32
}

// Segment is System V shared memory.
type Segment struct {
	Object
	// Removed is set if it goes when the last process detaches it.
	Removed bool `cbor:",omitempty"`
	// Offset is where the contents lie in the seed's own layer, and Data is the
	// pages of them that are no holes.
	Offset, Size uint64
	Data         span.Set
}

// Pages returns the pages that hold the contents.
func (s *Segment) Pages() span.Span {
	return span.Span{Start: s.Offset, End: s.Offset + span.RoundUp(s.Size)}
}

// SemaphoreSet is a set of System V semaphores.
type SemaphoreSet struct {
	Object
	Values []uint16
	// Used is set once there has been a semop. Programs wait for that, as the
	// sign that the set has its first values.
	Used bool `cbor:",omitempty"`
}

// Undo is what the kernel adds to a semaphore when a process ends.
type Undo struct {
	// Set is an index into Semaphores, and Number one into its Values.
	Set, Number int
	Adjustment  int16
}

// Queue is a System V message queue.
type Queue struct {
	Object
	Capacity uint64 // in bytes
	Messages []IPCMessage
}

// IPCMessage waits in a queue.
type IPCMessage struct {
	// Type is the priority, in a POSIX queue.
	Type uint64
	Text []byte
}

// POSIXQueue is a POSIX message queue.
type POSIXQueue struct {
	// Name has no slash. It is empty if the queue has been unlinked.
	Name                    string
	Mode, UID, GID          uint32
	MaxMessages, MaxMessage uint64
	Messages                []IPCMessage
}

// SegmentContents returns the pages of all the segments.
func (d *Descriptor) SegmentContents() span.Set {
	var all span.Set
	for _, s := range d.IPC.Segments {
		all.Add(s.Data...)
	}
	return all
}

func (o *Object) valid() bool { return 0 <= o.ID && o.ID <= math.MaxInt32 && o.Mode <= 0o777 }

func (d *Descriptor) validateIPC() error {
	next := uint64(SegmentsBase)
	for _, s := range d.IPC.Segments {
		if !s.valid() || s.Offset != next || s.Size > MaxSegmentBytes || s.Pages().End > SegmentsBase+MaxSegmentBytes || !liesIn(s.Data, s.Pages()) {
			return fmt.Errorf("shared memory segment %d has a bad id, mode or contents", s.ID)
		}
		next = s.Pages().End
	}
	for _, s := range d.IPC.Semaphores {
		if !s.valid() || len(s.Values) == 0 || len(s.Values) > math.MaxUint16 {
			return fmt.Errorf("semaphore set %d has a bad id, mode or size", s.ID)
		}
	}
	for _, q := range d.IPC.Queues {
		if !q.valid() {
			return fmt.Errorf("message queue %d has a bad id or mode", q.ID)
		}
	}
	for _, q := range d.IPC.POSIXQueues {
		if strings.ContainsAny(q.Name, "/\x00") || q.Mode > 0o777 {
			return fmt.Errorf("message queue %q has a bad name or mode", q.Name)
		}
	}
	for i := range d.Processes {
		if err := d.IPC.validateUse(&d.Processes[i]); err != nil {
			return fmt.Errorf("process %d: %w", d.Processes[i].ID, err)
		}
	}
	return nil
}

func (i *IPC) validateUse(p *Process) error {
	for _, u := range p.Undo {
		if u.Set < 0 || u.Set >= len(i.Semaphores) || u.Number < 0 || u.Number >= len(i.Semaphores[u.Set].Values) {
			return fmt.Errorf("there is no semaphore %d in set %d", u.Number, u.Set)
		}
	}
	if at := slices.IndexFunc(p.Memory.Mappings, func(m Mapping) bool {
		return m.Kind == OfSegment && (m.File < 0 || m.File >= len(i.Segments) || m.Offset > m.Start || m.Offset+m.Len() > i.Segments[m.File].Pages().Len())
	}); at >= 0 {
		return fmt.Errorf("mapping %v lies in no segment", p.Memory.Mappings[at].Span)
	}
	return nil
}
