package node

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/runm-project/runm/internal/capture"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/fanout"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/registry"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

const (
	// defaultTTL is how long a seed lasts after its last use.
	defaultTTL = time.Hour
	// originRank is below that of any copy.
	originRank = 1
)

// seed is a seed on this node: one that was prepared or imported here, or a copy of
// another node's. It is ready until it is gone, and is freed once nobody uses it then.
type seed struct {
	ref        ref.Ref
	copied     bool
	descriptor *descriptor.Descriptor
	encoded    []byte
	memory     *engine.Memory
	base       uint64 // of its children's stubs
	// lenders has, for each layer, the older seed whose store it is, or nil.
	lenders []*seed
	serial  uint64 // higher in a seed that came to this node later

	// Of a seed that was prepared here.
	frozen    *capture.Frozen
	ancestor  *seed // its parent's, if that is a child
	blueprint *blueprint
	program   string        // the digest of its parent's image and command
	held      span.Set      // what the kernel engine began to hold in place of draining it
	shadows   []heldShadow  // where it does
	heldBytes atomic.Uint64 // zero once that is drained after all

	// Of a copy.
	fetched, reads, failovers atomic.Uint64 // over TCP
	offerReads, offerBytes    atomic.Uint64 // by RDMA, for its descriptor
	access                    atomic.Pointer[fabric.Access]
	relinking                 atomic.Bool
	gaveUp                    atomic.Pointer[failure] // the last read that ran out of patience

	served, evicted atomic.Uint64

	// cleanups free its resources, last first.
	cleanups []func()
	// changed wakes the goroutine that tends it.
	changed chan struct{}
	// ctx ends when it is freed, which waits for chores.
	ctx    context.Context
	cancel context.CancelFunc
	chores sync.WaitGroup

	mu sync.Mutex
	life
	record     *ledger.Record
	gone       error // why no new child may start
	freed      bool
	users      int     // requests, children and later seeds
	children   int     // a part of users
	fillFailed failure // as a replica
	starting   int     // children that have been admitted, and are not there yet

	// What it knows of the other nodes that have it.
	holders map[ref.ID]holder
	tree    fanout.Tree[ref.ID]
	upstream
}

// life is what changes of a seed, and is kept in the ledger.
type life struct {
	TTL      time.Duration
	Expires  time.Time
	Rank     uint64
	Replicas int
	// Charged is set in a copy that is to have all the pages, and Whole once it has.
	Charged, Whole bool
	// Files is the pages of mapped files that its users here may read.
	Files span.Set
	// Independent is set in a copy that has all that its users need, and no lease.
	Independent bool
	DrainTime   time.Duration // zero until it no longer needs the parent's container
	LetGo       bool          // of what it held

	Name name
	// OwnName is set if its parent chose that, and Claim is its name in the cluster.
	OwnName bool
	Claim   *registry.Claim

	Account *account // nil unless its parent has asked for it; it never changes
}

func (n *node) newSeed(r ref.Ref) *seed {
	s := &seed{ref: r, changed: make(chan struct{}, 1), holders: make(map[ref.ID]holder)}
	s.keepers, s.remotes = make(map[string]*keeper), make(map[string]transport.Seed)
	s.ctx, s.cancel = context.WithCancel(n.ctx)
	return s
}

// begin starts the life of a seed whose origin is this node.
func (s *seed) begin(ttl time.Duration, replicas int) {
	s.TTL, s.Rank, s.Replicas = cmp.Or(ttl, defaultTTL), originRank, replicas
	s.Expires = time.Now().Add(s.TTL)
}

// setDescriptor decodes and checks one that has come from elsewhere.
func (s *seed) setDescriptor(encoded []byte) (err error) {
	if s.descriptor, err = descriptor.Decode(encoded); err != nil {
		return err
	}
	s.encoded, s.lenders = encoded, make([]*seed, len(s.descriptor.Layers))
	s.base, err = resume.Base(s.descriptor)
	return err
}

// ownLayers returns those that it does not borrow.
func (s *seed) ownLayers() (layers []int) {
	for i, lender := range s.lenders {
		if lender == nil {
			layers = append(layers, i)
		}
	}
	return layers
}

func (s *seed) onFree(f func()) { s.cleanups = append(s.cleanups, f) }

func (s *seed) free() {
	s.cancel()
	s.chores.Wait()
	s.update(func() {
		s.record.Close()
		s.record = nil
	})
	for _, f := range slices.Backward(s.cleanups) {
		f()
	}
}

// update calls f under the seed's lock, after noting an expiry that is due.
func (s *seed) update(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Only the first keeper can tell that a seed has expired: others may have used it.
	if s.gone == nil && s.leads() && !time.Now().Before(s.Expires) {
		s.gone = ref.ErrExpired
	}
	f()
}

// change is update for what the ledger must have. A change that it misses for want
// of memory is caught up with by the next.
func (s *seed) change(f func()) (err error) {
	s.update(func() {
		f()
		err = s.noteLife()
	})
	return err
}

// keeps reports whether this node has, or can get by itself, all of the seed.
func (s *seed) keeps() bool { return !s.copied || s.Whole }

func (s *seed) isKeeper() (ok bool) {
	s.update(func() { ok = s.keeps() })
	return ok
}

// leads reports whether this node is the first keeper, of those that it can reach.
func (s *seed) leads() bool { return !s.copied || s.Whole && s.alone }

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
		if s.users--; s.users == 0 && (s.gone != nil || !s.leased.IsZero()) {
			s.wake()
		}
	})
}

// beginChild notes that a child is on its way, until done is called.
func (s *seed) beginChild() (done func()) {
	s.update(func() { s.starting++ })
	return sync.OnceFunc(func() { s.update(func() { s.starting-- }) })
}

// end stops new children, for the given reason.
func (s *seed) end(reason error) {
	_ = s.change(func() {
		if s.gone == nil {
			s.gone = reason
		}
	})
	s.wake()
}

// whyGone returns nil while new children may start.
func (s *seed) whyGone() (gone error) {
	s.update(func() { gone = s.gone })
	return gone
}

// refresh starts the time to live again, under the lock. Zero keeps its length.
func (s *seed) refresh(ttl time.Duration) {
	if s.gone != nil {
		return
	}
	if ttl > 0 {
		s.TTL = ttl
		s.wake()
	}
	s.Expires = time.Now().Add(s.TTL)
}

// noteUse has a replica tell the first keeper soon, for the seed may be about to
// expire there. It is called under the lock.
func (s *seed) noteUse() {
	if s.copied && !s.used {
		s.wake()
	}
	s.used = true
}

// complete reports whether this node has all of the seed's memory that it needs.
func (s *seed) complete() bool {
	needed := s.descriptor.Stored()
	s.update(func() { needed.Add(s.memory.Data().Within(s.Files...)...) })
	return len(s.memory.Store().Missing(needed)) == 0
}

func (s *seed) transport() string {
	switch {
	case !s.copied:
		return "local"
	case s.access.Load().Up():
		return "rdma"
	}
	return "tcp"
}

// isEnd reports whether a seed is gone for the whole cluster, and not just from here.
func isEnd(gone error) bool {
	return errors.Is(gone, ref.ErrReclaimed) || errors.Is(gone, ref.ErrExpired)
}
