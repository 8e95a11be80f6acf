package kmod

import (
	"os"
	"unsafe"

	"github.com/runm-project/runm/internal/span"
)

// Store is a layer's pages in the kernel. Its file can be read where it has them.
type Store struct{ object }

// NewStore returns an empty store, whose pages the caller's cgroup pays for.
func (d *Device) NewStore() (*Store, error) {
	fd, err := d.call(iocNewStore, 0)
	o, err := newObject("store", fd, err)
	if err != nil {
		return nil, err
	}
	return &Store{o}, nil
}

// StoreIn returns the store whose Handle is file.
func StoreIn(file *os.File) *Store { return &Store{object{file}} }

// Handle returns the store's descriptor, which stays its own.
func (s *Store) Handle() *os.File { return s.file }

// Size returns the bytes of its pages.
func (s *Store) Size() uint64 { return s.Counters().CachedBytes }

// Source is a *Shadow, a *Link, or a *Store that is no newer than the one it serves.
type Source interface {
	withFD(func(fd uintptr) error) error
}

// Route says where a store gets some pages.
type Route struct {
	span.Span
	// Source is nil if the daemon supplies them.
	Source Source
	// From is their address or offset in the source, and Key the remote key on a link.
	From uint64
	Key  uint32
	// OfFile makes them outlast MADV_DONTNEED.
	OfFile bool
}

// Part returns the part of r inside bounds.
func (r Route) Part(bounds span.Span) Route {
	part := r.Clip(bounds)
	r.From += part.Start - r.Start
	r.Span = part
	return r
}

type route struct {
	pages  span.Span
	from   uint64
	source int32
	key    uint32
	flags  uint64
}

// SetRoutes replaces the routes. They must be sorted. A page on none is zeros.
func (s *Store) SetRoutes(routes []Route) error {
	return s.setRoutes(routes, make([]route, 0, len(routes)), map[Source]int32{nil: -1})
}

// setRoutes calls itself for each new source, to keep its descriptor open.
func (s *Store) setRoutes(rest []Route, done []route, fds map[Source]int32) error {
	for i, r := range rest {
		fd, known := fds[r.Source]
		if !known {
			return r.Source.withFD(func(fd uintptr) error {
				fds[r.Source] = int32(fd)
				return s.setRoutes(rest[i:], done, fds)
			})
		}
		done = append(done, route{pages: r.Span, from: r.From, source: fd, key: r.Key, flags: uint64(bit(r.OfFile))})
	}
	all := arrayOf(done)
	_, err := pass(s.object, iocSetRoutes, &all)
	return err
}

func bit(set bool) uint32 {
	if set {
		return 1
	}
	return 0
}

// Fill gets pages by their routes. It fails with ENODATA unless all have come.
func (s *Store) Fill(pages span.Set) error {
	all := arrayOf(pages)
	_, err := pass(s.object, iocFill, &all)
	return err
}

type supply struct {
	pages span.Span
	data  unsafe.Pointer
}

// WriteAt adds whole pages. Those that the store has stay as they are.
func (s *Store) WriteAt(data []byte, offset int64) (int, error) {
	pages := span.Span{End: uint64(len(data))}.Plus(uint64(offset))
	if _, err := pass(s.object, iocSupply, &supply{pages, unsafe.Pointer(unsafe.SliceData(data))}); err != nil {
		return 0, err
	}
	return len(data), nil
}

// Drop frees pages.
func (s *Store) Drop(pages span.Span) error {
	_, err := pass(s.object, iocDrop, &pages)
	return err
}

// Counters is struct mitosis_counters.
type Counters struct {
	Faults, Misses       uint64
	RDMAReads, RDMABytes uint64
	CachedBytes          uint64
}

// Counters returns what has happened in the store, or zeros once it is closed.
func (s *Store) Counters() (c Counters) {
	_, _ = pass(s.object, iocGetCounters, &c)
	return c
}
