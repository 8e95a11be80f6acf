// Package store keeps a node's copy of one layer of pages, which all of its
// children share. It imports only span.
package store

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// Name is the name of a store's file, as /proc shows it.
const Name = "/memfd:" + memfdName + " (deleted)"

const (
	memfdName = "runm-store"

	// A page lies at its number in the seed. Each process has twice the room of
	// an address space, so that a mapping which mremap has grown still fits.
	fileSize = 1 << 62

	// BatchSize is the most that a Source is asked for at once.
	BatchSize = 1 << 20
)

// Source supplies the pages that a store lacks.
type Source interface {
	// ReadPages fills buf with the pages, back to back, or fails.
	ReadPages(ctx context.Context, pages span.Set, buf []byte) error
}

// Store is a sparse file in memory, and the set of pages that it holds. A page
// is written once and never changes.
type Store struct {
	file     *os.File
	readOnly *os.File

	mu       sync.Mutex
	held     span.Set
	fetching span.Set
	progress chan struct{} // closed, and replaced, when a fetch ends
}

// New returns an empty store.
func New() (*Store, error) {
	fd, err := unix.MemfdCreate(memfdName, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	s := &Store{file: os.NewFile(uintptr(fd), memfdName), progress: make(chan struct{})}
	if err = s.file.Chmod(0o400); err == nil {
		err = s.file.Truncate(fileSize)
	}
	if err == nil {
		s.readOnly, err = os.Open("/proc/self/fd/" + strconv.Itoa(fd))
	}
	if err != nil {
		s.file.Close()
		return nil, fmt.Errorf("make a page store: %w", err)
	}
	return s, nil
}

// File returns the store's file, open for reading only. A page that the store
// does not hold reads as zeros.
func (s *Store) File() *os.File { return s.readOnly }

// Close frees the pages, once nobody maps them.
func (s *Store) Close() {
	s.readOnly.Close()
	s.file.Close()
}

// Bytes returns the size of the pages held.
func (s *Store) Bytes() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.held.Len()
}

// Missing returns those of the pages that the store does not hold.
func (s *Store) Missing(pages span.Set) span.Set {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.held.Missing(pages...)
}

// Fill returns once the store holds the pages. It reads from source only those
// that it lacks and that nobody else is reading.
func (s *Store) Fill(ctx context.Context, pages span.Set, source Source) error {
	for {
		s.mu.Lock()
		pages = s.held.Missing(pages...)
		// One batch at a time, so that a fault never waits behind a bulk fill.
		batch := s.fetching.Missing(pages...).Prefix(BatchSize)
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
	array := buffers.Get().(*[BatchSize]byte)
	defer buffers.Put(array)
	buf := array[:batch.Len()]

	err := context.Cause(ctx)
	if err == nil {
		err = source.ReadPages(ctx, batch, buf)
	}
	if err == nil {
		// write(2) costs half of what a copy into a mapping does.
		err = Each(batch, buf, s.file.WriteAt)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		s.held.Add(batch...)
	}
	s.fetching.Remove(batch...)
	close(s.progress)
	s.progress = make(chan struct{})
	return err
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
