package store

import (
	"os"

	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
)

// The file can't say what it holds: a daemon may have died in the midst of a page.
type saved struct {
	File ledger.FD
	Held span.Set
}

type change struct {
	Added, Dropped span.Set `cbor:",omitempty"`
}

func (s *Store) state() any { return saved{ledger.Of(s.cache.Handle()), s.held} }

// Save keeps the store in the ledger from now on, and returns its record.
func (s *Store) Save() (_ ledger.FD, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.record == nil {
		s.record, err = ledger.New("store", s.state())
	}
	return s.record.FD(), err
}

// Recover returns a store that the last daemon had saved. cache takes over its Handle.
func Recover(estate *ledger.Estate, record ledger.FD, cache func(*os.File) (Cache, error)) (*Store, error) {
	left, err := estate.Record(record)
	if err != nil {
		return nil, err
	}
	var was saved
	changes, err := ledger.Read[change](left, &was)
	if err != nil {
		return nil, err
	}
	for _, c := range changes {
		was.Held.Add(c.Added...)
		was.Held.Remove(c.Dropped...)
	}
	file, err := estate.File(was.File)
	if err != nil {
		return nil, err
	}
	c, err := cache(file)
	if err != nil {
		return nil, err
	}
	s := In(c)
	s.held, s.bytes, s.arrivals = was.Held, was.Held.Len(), was.Held.Batches(BatchSize)
	return s, nil
}
