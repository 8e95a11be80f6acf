package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/singleflight"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine/kernel"
	"github.com/runm-project/runm/internal/ref"
)

// maxGraves is how many freed seeds a node remembers, to say what became of them.
const maxGraves = 4096

type name struct{ scope, name string }

type grave struct {
	ref    ref.Ref
	reason error
}

// seedTable finds seeds. The zero value is empty.
type seedTable struct {
	fetches singleflight.Group

	mu     sync.Mutex
	live   map[ref.ID]*seed
	names  map[name]ref.Ref
	graves []grave // oldest first
}

// add takes in a seed. A name that another seed has passes to it.
func (t *seedTable) add(s *seed, as name) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.live == nil {
		t.live, t.names = make(map[ref.ID]*seed), make(map[name]ref.Ref)
	}
	t.live[s.ref.ID] = s
	if as.name != "" {
		t.names[as] = s.ref
	}
}

func (t *seedTable) bury(s *seed) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.live, s.ref.ID)
	if s.origin != nil { // The origin knows best.
		return
	}
	if len(t.graves) == maxGraves {
		maps.DeleteFunc(t.names, func(_ name, r ref.Ref) bool { return r.ID == t.graves[0].ref.ID })
		t.graves = t.graves[1:]
	}
	t.graves = append(t.graves, grave{s.ref, s.status().Gone})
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

// named returns the seed that has a name, or nil.
func (t *seedTable) named(as name) *seed {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.live[t.names[as].ID]
}

func (t *seedTable) nameOf(id ref.ID) name {
	t.mu.Lock()
	defer t.mu.Unlock()
	for as, r := range t.names {
		if r.ID == id {
			return as
		}
	}
	return name{}
}

func parseName(word, scope string) (name, error) {
	as := name{cmp.Or(scope, control.DefaultScope), strings.TrimSpace(word)}
	if err := ref.CheckName(as.name); err != nil {
		return name{}, err
	}
	if err := ref.CheckName(as.scope); err != nil {
		return name{}, fmt.Errorf("scope: %w", err)
	}
	return as, nil
}

// resolve turns what a user gave into a ref that this cluster has signed.
func (n *node) resolve(given control.Seed) (ref.Ref, error) {
	if ref.Is(given.Word) {
		r, err := ref.Parse(given.Word)
		if err == nil {
			err = r.Verify(n.cluster)
		}
		return r, err
	}
	as, err := parseName(given.Word, given.Scope)
	if err != nil {
		return ref.Ref{}, fmt.Errorf("%w, and no name either: %w", ref.ErrMalformed, err)
	}
	n.seeds.mu.Lock()
	defer n.seeds.mu.Unlock()
	r, ok := n.seeds.names[as]
	if !ok {
		return r, fmt.Errorf("%w: this node has no such name in scope %s; see `runm seed list`, or give a ref", ref.ErrUnknown, as.scope)
	}
	return r, nil
}

// useSeed returns the seed that a user means, from its origin if need be. The
// caller releases it.
func (n *node) useSeed(ctx context.Context, given control.Seed) (*seed, error) {
	r, err := n.resolve(given)
	if err != nil {
		return nil, err
	}
	for ctx.Err() == nil {
		s, err := n.seeds.find(r.ID, r.Key)
		switch {
		case err == nil && s.use():
			return s, nil
		case err == nil:
			return nil, s.status().Gone
		case !errors.Is(err, ref.ErrUnknown):
			return nil, err
		case r.Addr == n.addr:
			return nil, fmt.Errorf("%w: its node's daemon has been restarted, or has long freed it; prepare again", err)
		case r.Addr == "":
			return nil, fmt.Errorf("%w: it was made by a node that does not listen; start that node's daemon with --listen", err)
		}
		// One with a wrong key must not fail another that has the right one.
		_, err, _ = n.seeds.fetches.Do(r.Secret(), func() (any, error) { return nil, n.fetchSeed(r) })
		if err != nil {
			return nil, err
		}
	}
	return nil, context.Cause(ctx)
}

func (n *node) describe(s *seed) control.SeedInfo {
	info, as := s.info(), n.seeds.nameOf(s.ref.ID)
	info.Name, info.Scope, info.Engine = as.name, as.scope, n.engine.Name()
	counters := n.engine.Count(s.memory)
	info.Faults, info.CacheHits, info.StoreBytes = counters.Faults, counters.CacheHits, counters.StoreBytes
	if n.module == nil {
		return info
	}
	for _, layer := range s.ownLayers {
		counters := kernel.Of(s.memory.Layer(layer).Store).Counters()
		info.RDMAReads += counters.RDMAReads
		info.RDMABytes += counters.RDMABytes
	}
	info.Fallbacks, info.FetchedBytes = s.reads.Load(), info.FetchedBytes+info.RDMABytes
	info.RDMAReads, info.RDMABytes = info.RDMAReads+s.offerReads.Load(), info.RDMABytes+s.offerBytes.Load()
	return info
}

func (n *node) list(context.Context, *control.Session, control.None) ([]control.SeedInfo, error) {
	infos := []control.SeedInfo{}
	for _, s := range n.seeds.all() {
		// One that is gone is listed for as long as something still needs it.
		if _, freed := s.settle(); !freed {
			infos = append(infos, n.describe(s))
		}
	}
	slices.SortFunc(infos, func(a, b control.SeedInfo) int {
		return cmp.Or(cmp.Compare(a.Scope, b.Scope), cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID))
	})
	return infos, nil
}

func (n *node) inspect(ctx context.Context, _ *control.Session, given control.Seed) (control.SeedInfo, error) {
	s, err := n.useSeed(ctx, given)
	if err != nil {
		return control.SeedInfo{}, err
	}
	defer s.release()
	return n.describe(s), nil
}

func (n *node) renew(ctx context.Context, _ *control.Session, r control.RenewRequest) (control.None, error) {
	s, err := n.useSeed(ctx, r.Seed)
	if err != nil {
		return control.None{}, err
	}
	defer s.release()
	return control.None{}, s.renew(ctx, r.TTL)
}

func (n *node) reclaim(ctx context.Context, _ *control.Session, given control.Seed) (control.None, error) {
	s, err := n.useSeed(ctx, given)
	if err != nil {
		return control.None{}, err
	}
	defer s.release()
	if s.origin != nil {
		if err := s.origin.Reclaim(ctx); err != nil {
			return control.None{}, err
		}
	}
	s.end(ref.ErrReclaimed)
	return control.None{}, nil
}
