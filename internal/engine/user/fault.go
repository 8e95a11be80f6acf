package user

import (
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/span"
)

const (
	copySize = 256 << 10

	// Windows of readAheadFrom bytes or more have their successor fetched
	// while the child works on them.
	readAheadFrom = 512 << 10

	// patience is how often a page is offered while an event is on its way,
	// before the event is read and the thread is made to fault again.
	patience = 32
)

var buffers = sync.Pool{New: func() any { return new([copySize]byte) }}

// resolve answers a fault.
func (s *space) resolve(addr uint64, write bool) error {
	page := span.Page(addr)
	block := uint64(engine.NearWindow)
	if s.recorder != nil && !s.recorder.Full() {
		block = span.PageSize
	}
	window := s.windows.Around(addr, block)
	memory := s.child.memory
	if memory.Faults.Add(1); len(memory.Store().Missing(s.inSeed(page))) > 0 {
		memory.Misses.Add(1)
	}
	defer memory.Store().Pin(s.inSeed(window))()
	if err := s.fetch(page, window); err != nil {
		return fmt.Errorf("the page at %#x could not be fetched: %w", page.Start, err)
	}
	if s.recorder != nil {
		s.recorder.Fault(window)
	}

	// A page that is about to be written is cheaper to copy than to share and
	// have the kernel copy. In a long run of writes, that goes for all of them.
	var private span.Span
	switch {
	case write && window.Len() > engine.NearWindow:
		private = window
	case write:
		private = page
	}
	err := s.place(page, window, private)
	for try := 0; errors.Is(err, unix.EAGAIN) && try < patience; try++ {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
		err = s.place(page, window, private)
	}
	// After EAGAIN or ENOENT the mapping has changed, and the thread finds out
	// by faulting again.
	if err != nil && !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("the page at %#x could not be mapped: %w", page.Start, err)
	}
	return s.fd.wake(window)
}

// fetch brings the data of a window into the store. It may have to wait, so it gives
// up its turn meanwhile.
func (s *space) fetch(page, window span.Span) error {
	c := s.child
	c.endTurn()
	defer c.takeTurn()
	if window.Len() >= readAheadFrom {
		next := window.At(window.End)
		if window.Start != page.Start {
			next = span.Span{Start: window.Start - min(window.Start, window.Len()), End: window.Start}
		}
		if missing := c.memory.Store().Missing(s.inSeed(next)); len(missing) > 0 {
			// An error matters only if the pages are needed, and comes again then.
			c.workers.Go(func() { _ = c.memory.FillAll(c.ctx, missing) })
		}
		return c.memory.FillAll(c.ctx, s.inSeed(window))
	}
	// A round trip for one page costs as much as one for its neighbours too.
	const near = engine.NearWindow
	window = span.Span{Start: window.Start / near * near, End: (window.End + near - 1) / near * near}
	return c.memory.Fill(c.ctx, s.inSeed(window)...)
}

// inSeed returns the seed's addresses of the data in a range of the space.
func (s *space) inSeed(pages span.Span) span.Set {
	var set span.Set
	for _, piece := range s.layout.Within(pages) {
		set.Add(piece.InSeed())
	}
	return set
}

// place maps a page and what it can of the window around it, with copies of
// its own for the part that is private.
//
// The program's mappings may end anywhere in the window, and mprotect sends no
// event. So the window is halved until the kernel takes it.
func (s *space) place(page, window, private span.Span) error {
	for {
		var err error
		if !private.Empty() {
			err = s.fill(s.stretchAt(page, private.Clip(window)), true)
		}
		if err == nil && private.Clip(window) != window {
			err = s.fill(s.stretchAt(page, window), false)
		}
		if !errors.Is(err, unix.ENOENT) || window == page {
			return err
		}
		half := window.Len() / 2 &^ (span.PageSize - 1)
		if page.Start < window.Start+half {
			window.End = window.Start + half
		} else {
			window.Start += half
		}
	}
}

// stretch is a run of pages that are all data, or all zeros.
type stretch struct {
	engine.Piece
	zeros bool
}

// stretchAt returns the stretch that holds page, as far as it lies in bounds.
func (s *space) stretchAt(page, bounds span.Span) stretch {
	for _, piece := range s.layout.Within(bounds) {
		switch {
		case piece.Has(page.Start):
			return stretch{Piece: piece}
		case piece.End <= page.Start:
			bounds.Start = piece.End
		default:
			bounds.End = min(bounds.End, piece.Start)
		}
	}
	return stretch{Piece: engine.Piece{Span: bounds}, zeros: true}
}

// fill maps a stretch, whose data the store holds.
func (s *space) fill(r stretch, private bool) error {
	switch {
	case !private && r.zeros:
		return s.fd.zero(r.Span)
	case !private:
		return s.fd.share(r.Span)
	}
	array := buffers.Get().(*[copySize]byte)
	defer buffers.Put(array)
	for at := r.Start; at < r.End; at += copySize {
		part := span.Span{Start: at, End: min(r.End, at+copySize)}
		data := array[:part.Len()]
		if r.zeros {
			clear(data)
		} else if _, err := s.child.memory.Store().File().ReadAt(data, int64(r.From+at-r.Start)); err != nil {
			return err
		}
		if err := s.fd.copy(part, data); err != nil {
			return err
		}
	}
	return nil
}
