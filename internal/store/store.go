// Package store keeps a node's copy of one layer of pages, which all of its
// children share. It imports ledger and span.
package store

import (
	"context"
	"fmt"
	"os"
	"sync"

	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
)

// BatchSize is the most that a Source is asked for at once.
const BatchSize = 1 << 20

// Source supplies the pages that a store lacks.
type Source interface {
	// ReadPages fills buf with the pages, back to back, or fails.
	ReadPages(ctx context.Context, pages span.Set, buf []byte) error
}

// Cache is a sparse file in memory, where a store's pages lie.
type Cache interface {
	// File returns it, open for reading only.
	File() *os.File
	// Handle returns the descriptor by which the next daemon takes it over.
	Handle() *os.File
	// Size returns the bytes that it has, if it can get any by itself, and else zero.
	Size() uint64
	// Fill gets pages without their Source, if it has a way to.
	Fill(pages span.Set) error
	WriteAt(data []byte, offset int64) (int, error)
	Drop(pages span.Span) error
	Close()
}

// Store is a cache, and the set of pages that it is known to hold. A page is
// written once and never changes, though it may be evicted.
type Store struct {
	cache Cache

	mu       sync.Mutex
	held     span.Set
	bytes    uint64 // of held
	record   *ledger.Record
	fetching span.Set
	progress chan struct{} // closed, and replaced, when a fetch ends
	limit    uint64
	full     error // nil unless it has a limit

	pins     map[*span.Set]struct{} // nil unless it allows eviction
	arrivals []span.Set             // oldest first
}

// In returns a store in an empty cache, which it takes over.
func In(cache Cache) *Store { return &Store{cache: cache, progress: make(chan struct{})} }

// Cache returns where the pages lie.
func (s *Store) Cache() Cache { return s.cache }

// File returns the store's file, open for reading only. Only the pages that the
// store holds may be read.
func (s *Store) File() *os.File { return s.cache.File() }

// Close frees the pages, once nobody maps them.
func (s *Store) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.record.Close()
	s.record, s.held, s.bytes, s.arrivals = nil, nil, 0, nil
	s.cache.Close()
}

// Bytes returns the size of the pages held.
func (s *Store) Bytes() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.size()
}

func (s *Store) size() uint64 { return max(s.bytes, s.cache.Size()) }

// Limit makes Fill fail with full rather than hold more than that many bytes.
func (s *Store) Limit(bytes uint64, full error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limit, s.full = bytes, full
}

// Missing returns those of the pages that the store does not hold.
func (s *Store) Missing(pages span.Set) span.Set {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.held.Missing(pages...)
}

// ReadHeld reads those of a run's pages that the store holds into their places in buf,
// and returns the rest.
func (s *Store) ReadHeld(run span.Span, buf []byte) (missing span.Set, _ error) {
	missing = s.Missing(span.Set{run})
	for _, held := range missing.Missing(run) {
		if _, err := s.File().ReadAt(buf[held.Start-run.Start:held.End-run.Start], int64(held.Start)); err != nil {
			return nil, err
		}
	}
	return missing, nil
}

// Fill returns once the store holds the pages. It reads from source only those
// that it lacks and that nobody else is reading.
func (s *Store) Fill(ctx context.Context, pages span.Set, source Source) error {
	for {
		s.mu.Lock()
		pages = s.held.Missing(pages...)
		// One batch at a time, so that a fault never waits behind a bulk fill.
		batch := s.fetching.Missing(pages...).Prefix(BatchSize)
		if full := s.full; full != nil && len(batch) > 0 && s.bytes+s.fetching.Len()+batch.Len() > s.limit {
			s.mu.Unlock()
			return full
		}
		s.fetching.Add(batch...)
		progress := s.progress
		s.mu.Unlock()

		switch {
		case len(pages) == 0:
			return nil
		case len(batch) > 0:
			if err := s.fetch(ctx, batch, source); err != nil {
				return err
			}
		default:
			select {
			case <-progress:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
	}
}

var buffers = sync.Pool{New: func() any { return new([BatchSize]byte) }}

func (s *Store) fetch(ctx context.Context, batch span.Set, source Source) error {
	err := context.Cause(ctx)
	if err == nil && s.cache.Fill(batch) != nil {
		err = s.copyFrom(ctx, batch, source)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		err = s.record.Append(change{Added: batch})
	}
	if err == nil {
		s.held.Add(batch...)
		s.bytes += batch.Len()
		s.record.Compact(s.state)
		if s.pins != nil {
			s.arrivals = append(s.arrivals, batch)
		}
	}
	s.fetching.Remove(batch...)
	close(s.progress)
	s.progress = make(chan struct{})
	return err
}

func (s *Store) copyFrom(ctx context.Context, batch span.Set, source Source) error {
	array := buffers.Get().(*[BatchSize]byte)
	defer buffers.Put(array)
	buf := array[:batch.Len()]
	if err := source.ReadPages(ctx, batch, buf); err != nil {
		return err
	}
	return Each(batch, buf, s.cache.WriteAt)
}

// Drop frees pages that turned out to be no part of the seed. Nobody may ask for
// them again.
func (s *Store) Drop(pages span.Set) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.drop(s.held.Within(pages...))
}

func (s *Store) drop(pages span.Set) error {
	if len(pages) == 0 {
		return nil
	}
	if err := s.record.Append(change{Dropped: pages}); err != nil {
		return err
	}
	s.bytes -= s.held.Within(pages...).Len()
	s.held.Remove(pages...)
	for _, run := range pages {
		if err := s.cache.Drop(run); err != nil {
			return err
		}
	}
	return nil
}

// Each calls io, a ReadAt or a WriteAt, for each run of pages and its part of
// buf, where they lie back to back.
func Each(pages span.Set, buf []byte, io func([]byte, int64) (int, error)) error {
	for _, run := range pages {
		if _, err := io(buf[:run.Len()], int64(run.Start)); err != nil {
			return fmt.Errorf("pages %v: %w", run, err)
		}
		buf = buf[run.Len():]
	}
	return nil
}
