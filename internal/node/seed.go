package node

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

// defaultTTL is how long a seed lasts after its last use.
const defaultTTL = time.Hour

// seed is a seed on this node: one that was prepared here, or a copy of another
// node's. It is ready until it is gone, and is freed once nobody uses it then.
type seed struct {
	ref        ref.Ref
	descriptor *descriptor.Descriptor
	encoded    []byte
	memory     *engine.Memory
	base       uint64 // of its children's stubs

	// Of a seed that was prepared here.
	blueprint *blueprint
	program   string // the digest of its parent's image and command
	pause     time.Duration
	drainTime atomic.Int64  // zero until it no longer needs the parent's container
	held      span.Set      // what the kernel engine began to hold in place of draining it
	heldBytes atomic.Uint64 // zero once that is drained after all

	// Of a copy.
	origin                 transport.Seed
	ownLayers              []int         // those that it does not borrow from another seed
	fetched, reads         atomic.Uint64 // over TCP
	offerReads, offerBytes atomic.Uint64 // by RDMA, for its descriptor
	access                 atomic.Pointer[fabric.Access]
	relinking              atomic.Bool
	gaveUp                 atomic.Pointer[failure] // the last read that ran out of patience
	leasing                sync.Mutex              // orders the calls that take and give up the lease

	// cleanups free its resources, last first.
	cleanups []func()
	// changed wakes the goroutine that tends it.
	changed chan struct{}

	mu       sync.Mutex
	gone     error // why no new child may start
	freed    bool
	ttl      time.Duration
	expires  time.Time
	users    int                  // requests, children and later seeds
	children int                  // a part of users
	holders  map[ref.ID]time.Time // other nodes, and when their leases end
	leased   time.Time            // when this node's lease on the origin ends
}

func newSeed(r ref.Ref) *seed {
	return &seed{ref: r, changed: make(chan struct{}, 1), holders: make(map[ref.ID]time.Time)}
}

func (s *seed) onFree(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *seed) free() {
	for i := len(s.cleanups) - 1; i >= 0; i-- {
		s.cleanups[i]()
	}
}

// update calls f under the seed's lock, after noting an expiry that is due.
func (s *seed) update(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Only the origin can tell that a seed has expired: others may have used it.
	if s.gone == nil && s.origin == nil && !time.Now().Before(s.expires) {
		s.gone = ref.ErrExpired
	}
	f()
}

func (s *seed) wake() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// use keeps the seed's memory until release, and reports whether it was in time.
func (s *seed) use() (ok bool) {
	s.update(func() {
		if ok = !s.freed; ok {
			s.users++
		}
	})
	return ok
}

func (s *seed) release() {
	s.update(func() {
		if s.users--; s.users == 0 && (s.gone != nil || s.origin != nil) {
			s.wake()
		}
	})
}

// end stops new children, for the given reason.
func (s *seed) end(reason error) {
	s.update(func() {
		if s.gone == nil {
			s.gone = reason
		}
	})
	s.wake()
}

func (s *seed) status() (status transport.Status) {
	s.update(func() { status = transport.Status{Expires: s.expires, Gone: s.gone} })
	return status
}

// renew starts the seed's time to live again. Zero keeps the length that it has.
func (s *seed) renew(ctx context.Context, ttl time.Duration) error {
	if s.origin != nil {
		return s.askOrigin(s.origin.Renew(ctx, ttl))
	}
	var err error
	s.update(func() {
		if err = s.gone; err != nil {
			return
		}
		if ttl > 0 {
			s.ttl = ttl
			s.wake()
		}
		s.expires = time.Now().Add(s.ttl)
	})
	return err
}

// admit checks that a child may start now, which counts as a use of the seed.
func (s *seed) admit(ctx context.Context) error {
	err := s.renew(ctx, 0)
	if errors.Is(err, transport.ErrUnreachable) && s.complete() && time.Now().Before(s.status().Expires) {
		return s.status().Gone
	}
	return err
}

// complete reports whether this node has all the seed's memory.
func (s *seed) complete() bool {
	return len(s.memory.Store().Missing(s.descriptor.Stored())) == 0
}

func (s *seed) transport() string {
	switch {
	case s.origin == nil:
		return "local"
	case s.access.Load().Up():
		return "rdma"
	}
	return "tcp"
}

func (s *seed) info() control.SeedInfo {
	d := s.descriptor
	read, written := s.memory.WorkingSet.Pages()
	drainTime := time.Duration(s.drainTime.Load())
	info := control.SeedInfo{
		ID: s.ref.ID.String(), Ref: s.ref.String(), Local: s.origin == nil, Parent: control.Parent(d.Parent),
		Threads: d.Threads(), Layers: len(d.Layers),
		DescriptorBytes: len(s.encoded), MemoryBytes: d.MemoryBytes(), HeldBytes: s.heldBytes.Load(), Transport: s.transport(),
		FetchedBytes: s.fetched.Load(), WorkingSetBytes: read.Len() + written.Len(),
		PauseMicros: s.pause.Microseconds(), Drained: drainTime != 0, DrainMicros: drainTime.Microseconds(),
	}
	s.update(func() {
		info.Expires, info.Children = s.expires.UTC(), s.children
		switch {
		case s.gone == nil:
			info.Status = "ready"
		case errors.Is(s.gone, ref.ErrExpired):
			info.Status = "expired"
		case errors.Is(s.gone, ref.ErrReclaimed):
			info.Status = "reclaimed"
		default:
			info.Status = "failed"
		}
	})
	return info
}
