package kmod

import (
	"os"
	"unsafe"

	"github.com/runm-project/runm/internal/span"
)

// Child is the file that one container's processes map, at a store's offsets.
type Child struct{ object }

// NewChild returns a child that reports the first few bytes that it touches.
func (s *Store) NewChild(record uint64) (*Child, error) {
	fd, err := s.call(iocNewChild, uintptr(record/span.PageSize))
	o, err := newObject("child", fd, err)
	if err != nil {
		return nil, err
	}
	return &Child{o}, nil
}

// ChildIn returns the child whose File is file.
func ChildIn(file *os.File) *Child { return &Child{object{file}} }

// EventKind is enum mitosis_event_kind.
type EventKind uint64

const (
	// Want is a fault that waits until its pages are supplied, and Wake is called.
	Want EventKind = iota
	// Read and Write are what a child that records has touched.
	Read
	Write
)

// Event is struct mitosis_event.
type Event struct {
	Pages span.Span
	Kind  EventKind
}

// Events waits for some events. After ENOMEM the child must be killed.
func (c *Child) Events(buf []Event) ([]Event, error) {
	const size = int(unsafe.Sizeof(Event{}))
	n, err := c.file.Read(unsafe.Slice((*byte)(unsafe.Pointer(&buf[0])), len(buf)*size))
	return buf[:n/size], err
}

// Wake has the faults that wait look for their pages again.
func (c *Child) Wake() error {
	_, err := c.call(iocWake, 0)
	return err
}

type process struct {
	pid, write uint32
	array      array
}

// Begin makes what a process has mapped of the child stand for the store's pages.
func (c *Child) Begin(pid int) error {
	_, err := pass(c.object, iocBegin, &process{pid: uint32(pid)})
	return err
}

// Populate faults in pages of a process. Each span must lie in one mapping.
func (c *Child) Populate(pid int, addresses span.Set, write bool) error {
	_, err := pass(c.object, iocPopulate, &process{uint32(pid), bit(write), arrayOf(addresses)})
	return err
}

// Piece is struct mitosis_piece.
type Piece struct {
	span.Span
	From      uint64
	Discarded uint64
}

// Layout returns the addresses of a process that stand for the store's pages.
func (c *Child) Layout(pid int) ([]Piece, error) {
	for pieces := make([]Piece, 1024); ; {
		n, err := pass(c.object, iocGetLayout, &process{pid: uint32(pid), array: arrayOf(pieces)})
		if err != nil {
			return nil, err
		}
		if n <= len(pieces) {
			return pieces[:n], nil
		}
		pieces = make([]Piece, n)
	}
}
