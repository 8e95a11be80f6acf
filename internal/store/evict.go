package store

import "github.com/runm-project/runm/internal/span"

// Everything is all the pages that a store can have.
var Everything = span.Set{{End: fileSize}}

// AllowEviction makes the store a cache of its source. It comes before any use.
func (s *Store) AllowEviction() { s.pins = make(map[*span.Set]struct{}) }

// Pin keeps pages from being evicted, from the moment that they arrive until unpin.
// Whoever reads the file pins first, and then fills: a hole reads as zeros.
func (s *Store) Pin(pages span.Set) (unpin func()) {
	if s.pins == nil {
		return func() {}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pins[&pages] = struct{}{}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.pins, &pages)
	}
}

// Evict frees about that many bytes, the first to arrive first, and returns how
// many it could. Children that have mapped them fault again.
func (s *Store) Evict(bytes uint64) (freed uint64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pins == nil {
		return 0, nil
	}
	var busy span.Set
	busy.Add(s.fetching...)
	for pages := range s.pins {
		busy.Add(*pages...)
	}

	before := s.size()
	var spared []span.Set
	for ; len(s.arrivals) > 0 && freed < bytes && err == nil; s.arrivals = s.arrivals[1:] {
		batch := s.held.Within(s.arrivals[0]...)
		if pinned := busy.Within(batch...); len(pinned) > 0 {
			spared = append(spared, pinned)
		}
		victims := busy.Missing(batch...)
		freed, err = freed+victims.Len(), s.drop(victims)
	}
	s.arrivals = append(s.arrivals, spared...)
	if freed < bytes && err == nil && s.size() > s.bytes { // The cache has got some by itself.
		err = s.drop(busy.Missing(Everything...))
	}
	return before - min(before, s.size()), err
}
