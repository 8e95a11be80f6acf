package user

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
)

// space is one address space. One goroutine reads its messages and answers its
// faults, so a page is never placed by a layout that an event has outdated:
// the kernel refuses to place any from the moment of a change until its event
// has been read.
type space struct {
	child    *child
	file     *os.File // owns fd
	fd       uffd
	windows  engine.Windows
	first    *engine.Process  // nil if the child has forked it
	recorder *engine.Recorder // nil unless this space records the working set

	// owed holds ranges whose unmapping the layout has seen, and whose
	// UFFD_EVENT_UNMAP is still to come.
	owed span.Set

	// mu is held to change layout, and by other goroutines to read it.
	mu     sync.Mutex
	layout engine.Layout
	record *ledger.Record
}

func (c *child) newSpace(fd int, layout engine.Layout) *space {
	return &space{child: c, file: os.NewFile(uintptr(fd), "userfaultfd"), fd: uffd(fd), layout: layout}
}

// close waits for the space's worker.
func (s *space) close() {
	s.mu.Lock()
	s.record.Close()
	s.record = nil
	s.mu.Unlock()
	s.file.Close()
}

func (s *space) currentLayout() engine.Layout {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.layout)
}

// run serves the space until its file is closed, or a page can't be had.
func (s *space) run() error {
	conn, err := s.file.SyscallConn()
	if err != nil {
		return err
	}
	var buf [len(inbox{}.messages)]message
	var failure error
	// Read itself fails only when the file is closed.
	_ = conn.Read(func(uintptr) (done bool) {
		for failure == nil {
			failure = s.serveBatch(buf[:])
		}
		if errors.Is(failure, unix.EAGAIN) {
			failure = nil
		}
		return failure != nil
	})
	if errors.Is(failure, unix.ESRCH) { // The address space has ended.
		return nil
	}
	return failure
}

// serveBatch handles the messages of one read. It returns EAGAIN if there are
// none.
func (s *space) serveBatch(buf []message) error {
	s.child.takeTurn()
	defer s.child.endTurn()
	messages, err := s.receive(buf)
	if err != nil {
		return err
	}
	for _, m := range messages {
		if m.Event != eventFault {
			continue
		}
		if err := s.resolve(m.Arg[1], m.Arg[0]&faultWrite != 0); err != nil {
			return err
		}
	}
	return nil
}

// receive reads some messages. Reading an event lets its thread go on, so every
// event among them is in force, and recorded, before any fault is answered.
func (s *space) receive(buf []message) ([]message, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.record == nil { // It is being closed, or its child is being killed for that.
		return nil, unix.ESRCH
	}
	in := <-s.child.inboxes
	in.record, in.size = int64(s.record.FD()), s.record.Size()
	messages, err := s.fd.read(in.messages[:])
	if err != nil && !errors.Is(err, unix.EAGAIN) {
		err = fmt.Errorf("read userfaultfd: %w", err)
	}

	var forks []*space
	events := in.events()
	for _, m := range events {
		if m.Event == eventFork {
			forked := s.child.newSpace(int(uint32(m.Arg[0])), slices.Clone(s.layout))
			forks, err = append(forks, forked), cmp.Or(err, forked.save(forked.state()))
		}
		s.apply(m)
	}
	if len(events) > 0 {
		err = cmp.Or(err, s.record.Append(events))
	}
	buf = buf[:copy(buf, messages)]
	clear(messages)
	s.child.inboxes <- in

	s.record.Compact(s.state)
	for _, forked := range forks {
		s.child.serve(forked)
	}
	if len(events) > 0 {
		err = cmp.Or(err, s.child.checkLimits(s))
	}
	return buf, err
}

// apply brings the layout up to date with an event.
func (s *space) apply(m message) {
	switch m.Event {
	case eventRemap:
		s.remap(span.Span{Start: m.Arg[0], End: m.Arg[0] + m.Arg[2]}, m.Arg[1])
	case eventRemove:
		s.discard(span.Span{Start: m.Arg[0], End: m.Arg[1]})
	case eventUnmap:
		unmapped := span.Span{Start: m.Arg[0], End: m.Arg[1]}
		for _, run := range s.owed.Missing(unmapped) {
			s.layout.Remove(run)
		}
		s.owed.Remove(unmapped)
	}
}

// remap follows an mremap that moved pages.
//
// The kernel reports an unmapping after it has dropped its lock, so another
// thread's mremap can land in the gap and be reported first. The late report
// must not wipe what has moved in. One is due for the range that this mremap
// left, and for any data that still seems to be where it landed.
func (s *space) remap(from span.Span, to uint64) {
	for _, stale := range s.layout.Within(from.At(to)) {
		s.owed.Add(stale.Span)
	}
	s.owed.Add(from)
	s.layout.Move(from, to)
}

// discard follows MADV_DONTNEED: anonymous memory becomes zeros, and what the
// program takes for a file keeps its contents.
func (s *space) discard(pages span.Span) {
	for _, piece := range s.layout.Within(pages) {
		for _, anonymous := range s.child.memory.FromFile().Missing(piece.InSeed()) {
			s.layout.Remove(piece.InChild(anonymous))
		}
	}
}
