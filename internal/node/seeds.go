package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/metrics"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/transport"
)

// maxGraves is how many freed seeds a node remembers, to say what became of them.
const maxGraves = 4096

type grave struct {
	ref    ref.Ref
	reason error
}

// seedTable finds seeds. The zero value is empty.
type seedTable struct {
	fetches singleflight.Group
	serials atomic.Uint64

	burying sync.RWMutex   // comes before mu, and guards retired
	retired metrics.Totals // of all that have been freed

	mu     sync.Mutex
	live   map[ref.ID]*seed
	names  map[name]ref.Ref
	graves []grave // oldest first
}

func (t *seedTable) add(s *seed) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.live == nil {
		t.live, t.names = make(map[ref.ID]*seed), make(map[name]ref.Ref)
	}
	t.live[s.ref.ID] = s
}

func (t *seedTable) bury(s *seed, totals metrics.Totals) {
	gone, keeper := s.whyGone(), s.isKeeper()
	t.burying.Lock()
	defer t.burying.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.live, s.ref.ID)
	t.retired.Add(totals)
	if !keeper { // The keepers know best.
		return
	}
	if len(t.graves) == maxGraves {
		maps.DeleteFunc(t.names, func(_ name, r ref.Ref) bool { return r.ID == t.graves[0].ref.ID })
		t.graves = t.graves[1:]
	}
	t.graves = append(t.graves, grave{s.ref, gone})
}

// find returns the seed with an id, to the holder of its key.
func (t *seedTable) find(id ref.ID, key ref.Key) (*seed, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if s := t.live[id]; s != nil {
		if !s.ref.Key.Equal(key) {
			return nil, ref.ErrWrongKey
		}
		return s, nil
	}
	if i := slices.IndexFunc(t.graves, func(g grave) bool { return g.ref.ID == id }); i >= 0 {
		if !t.graves[i].ref.Key.Equal(key) {
			return nil, ref.ErrWrongKey
		}
		return nil, t.graves[i].reason
	}
	return nil, ref.ErrUnknown
}

func (t *seedTable) byID(id ref.ID) *seed {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.live[id]
}

func (t *seedTable) all() []*seed {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.live))
}

// owner returns the seed whose own layer is id, or nil.
func (t *seedTable) owner(id descriptor.LayerID) *seed {
	for _, s := range t.all() {
		if s.descriptor.Layers[0] == id {
			return s
		}
	}
	return nil
}

// liveSeeds includes those that are gone, for as long as something still needs them.
func (n *node) liveSeeds() []*seed {
	return slices.DeleteFunc(n.seeds.all(), func(s *seed) bool {
		_, freed := n.settle(s)
		return freed
	})
}

// useSeed returns the seed that a user means, from another node if need be. To
// fetch it for a child counts as a use. The caller releases it.
func (n *node) useSeed(ctx context.Context, given control.Seed, forChild bool) (*seed, error) {
	r, err := n.resolve(ctx, given)
	if err != nil {
		return nil, err
	}
	return n.useRef(ctx, r, fetch{forChild: forChild})
}

func (n *node) useRef(ctx context.Context, r ref.Ref, how fetch) (*seed, error) {
	for ctx.Err() == nil {
		s, err := n.seeds.find(r.ID, r.Key)
		switch {
		case err == nil && s.use():
			return s, nil
		case err == nil:
			return nil, s.whyGone()
		case !errors.Is(err, ref.ErrUnknown):
			return nil, err
		case r.Addr == n.addr && (n.addr == "" || n.registry == nil):
			return nil, errForgotten
		case r.Addr == "":
			return nil, fmt.Errorf("%w: it was made by a node that does not listen; start that node's daemon with --listen", err)
		}
		// One with a wrong key must not fail another that has the right one.
		_, err, _ = n.seeds.fetches.Do(fmt.Sprintf("%s %x", r.ID, r.Key[:]), func() (any, error) { return nil, n.fetchSeed(r, how) })
		if err != nil {
			return nil, err
		}
	}
	return nil, context.Cause(ctx)
}

var errForgotten = fmt.Errorf("%w: its node has been stopped since, or has long freed it; prepare again", ref.ErrUnknown)

func (n *node) renew(ctx context.Context, _ *control.Session, r control.RenewRequest) (control.None, error) {
	s, err := n.useSeed(ctx, r.Seed, false)
	if err != nil {
		return control.None{}, err
	}
	defer s.release()
	if err := n.decree(ctx, s, transport.Holder{Use: true, TTL: r.TTL}); err != nil {
		return control.None{}, err
	}
	return control.None{}, s.whyGone()
}

// reclaim also takes the id of one of this node's own seeds, whose ref may have been
// lost with the command that asked for it.
func (n *node) reclaim(ctx context.Context, _ *control.Session, given control.Seed) (control.None, error) {
	for _, s := range n.seeds.all() {
		if !s.copied && s.ref.ID.String() == given.Word {
			given.Word = s.ref.Secret()
		}
	}
	s, err := n.useSeed(ctx, given, false)
	if err != nil {
		return control.None{}, err
	}
	defer s.release()
	return control.None{}, n.decree(ctx, s, transport.Holder{Reclaim: true})
}

// decree makes a user's change at every keeper that can be reached. One is enough.
func (n *node) decree(ctx context.Context, s *seed, change transport.Holder) error {
	var keeps bool
	_ = s.change(func() {
		if keeps = s.keeps(); keeps {
			s.obey(&change)
		}
	})
	if err := n.holdWidely(ctx, s, change); !keeps {
		return err
	}
	return nil
}

// admit checks that a child may start, which counts as a use of the seed, and has
// the keepers keep its pages. An answer to a question that was asked since the
// caller's request began will do, if it is fresh.
func (n *node) admit(ctx context.Context, s *seed, began time.Time) error {
	const fresh = 100 * time.Millisecond
	var asks, wasLeased, others bool
	_ = s.change(func() {
		wasLeased, others = n.isLeased(s), len(s.keepers) > 1
		if s.keeps() {
			s.refresh(0)
			s.noteUse()
		} else {
			asks = !wasLeased || s.admitted.asked.Before(began) || time.Since(s.admitted.answered) > fresh
		}
	})
	if gone := s.whyGone(); gone != nil || !asks {
		return gone
	}
	err := n.hold(ctx, s, transport.Holder{Use: true})
	if err == nil && !wasLeased && others {
		s.chores.Go(func() { _ = n.holdAll(s.ctx, s, transport.Holder{}) })
	}
	if errors.Is(err, transport.ErrUnreachable) && s.complete() {
		s.update(func() {
			if time.Now().Before(s.Expires) {
				err = nil
			}
		})
	}
	if gone := s.whyGone(); gone != nil {
		return gone
	}
	return err
}
