package user

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
)

// savedSpace begins a space's record. Its changes are the events of each read.
type savedSpace struct {
	Child uint64
	FD    ledger.FD
	// A space that has just been mapped has the seed's data in these pages. That
	// takes less to write than its layout.
	Mapped span.Set      `cbor:",omitempty"`
	Origin uint64        `cbor:",omitempty"`
	Layout engine.Layout `cbor:",omitempty"`
	Owed   span.Set      `cbor:",omitempty"`
}

func (s *space) state() any {
	return savedSpace{Child: s.child.token, FD: ledger.FD(s.fd), Layout: s.layout, Owed: s.owed}
}

func (s *space) save(state any) (err error) {
	s.record, err = ledger.New("space", state)
	return err
}

// leftSpace is a space of the last daemon's.
type leftSpace struct {
	savedSpace
	recorded [][]message
	pending  []message
}

// Inherit implements engine.Engine.
func (e *Engine) Inherit(estate *ledger.Estate) (engine.Heir, error) {
	pending, err := unrecorded(estate)
	if err != nil {
		return nil, err
	}
	h := &heir{engine: e, estate: estate, spaces: make(map[uint64][]leftSpace), known: make(map[ledger.FD]bool)}
	for _, left := range estate.All("space") {
		s := leftSpace{pending: pending[left.FD]}
		if s.recorded, err = ledger.Read[[]message](left, &s.savedSpace); err != nil {
			return nil, err
		}
		if !h.known[s.FD] {
			h.known[s.FD], h.spaces[s.Child] = true, append(h.spaces[s.Child], s)
		}
	}
	return h, nil
}

type heir struct {
	engine *Engine
	estate *ledger.Estate
	spaces map[uint64][]leftSpace // by their children's tokens
	known  map[ledger.FD]bool     // the userfaultfds that have a record
}

// Child implements engine.Heir.
func (h *heir) Child(token uint64, memory *engine.Memory, fail func(error)) (engine.Child, func(), error) {
	c := h.engine.newChild(memory, fail)
	var spaces []*space
	take := func(old ledger.FD, layout engine.Layout) (*space, error) {
		fd, err := h.estate.Dup(old)
		if err != nil {
			return nil, err
		}
		spaces = append(spaces, c.newSpace(fd, layout))
		return spaces[len(spaces)-1], nil
	}

	for _, left := range h.spaces[token] {
		s, err := take(left.FD, append(left.Layout, engine.NewLayout(memory.Data().Within(left.Mapped...), left.Origin)...))
		if err != nil {
			return nil, nil, err
		}
		s.owed = left.Owed
		for _, m := range slices.Concat(left.recorded...) {
			s.apply(m)
		}
		for _, m := range left.pending {
			if forked := ledger.FD(m.Arg[0]); m.Event == eventFork && !h.known[forked] {
				_, failed := take(forked, slices.Clone(s.layout))
				err = cmp.Or(err, failed)
			}
			s.apply(m)
		}
		if err != nil {
			return nil, nil, err
		}
	}
	for _, s := range spaces {
		if err := s.save(s.state()); err != nil {
			return nil, nil, fmt.Errorf("take over a child's memory: %w", err)
		}
	}
	return c, func() {
		for _, s := range spaces {
			// Faults that were read and never answered come again. The space may have ended.
			_ = s.fd.wake(span.Span{Start: engine.LowestAddress, End: descriptor.AddressSpace.End})
			c.serve(s)
		}
	}, nil
}
