package node

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/runm-project/runm/internal/transport"
)

// cache is the budget of the copies that this node does not keep.
type cache struct {
	// credit is how much more may be fetched before the stores are measured again.
	credit   atomic.Int64
	evicting sync.Mutex
}

// makeRoom comes before each fetch. It never fails: where nothing can be fetched
// again, the cache goes over its budget rather than kill a child.
func (n *node) makeRoom(bytes uint64) {
	// An ancestor's page is stored twice.
	if n.cache.credit.Add(-2*int64(bytes)) < 0 {
		n.trimCache()
	}
}

// watchCache sees the pages that come by RDMA, and those that have been unpinned.
func (n *node) watchCache() {
	for sleep(n.ctx, time.Second) == nil {
		n.trimCache()
	}
}

// cached is a copy, as a candidate for eviction.
type cached struct {
	*seed
	bytes    uint64
	inUse    bool
	lastUsed time.Time
}

// trimCache evicts from idle copies first, the longest unused first.
func (n *node) trimCache() {
	n.cache.evicting.Lock()
	defer n.cache.evicting.Unlock()
	var all []cached
	var total uint64
	for _, s := range n.seeds.all() {
		c, counts := cached{seed: s}, false
		s.update(func() { counts, c.inUse, c.lastUsed = s.role() == "cache", s.users > 0, s.admitted.asked })
		if counts {
			c.bytes = s.storeBytes()
			all, total = append(all, c), total+c.bytes
		}
	}
	// The gap is for the fetches that are under way.
	budget := n.config.CacheSize
	high, low := budget-budget/8, budget-budget/4
	if total > high {
		slices.SortFunc(all, func(a, b cached) int {
			if order := trueLast(a.inUse, b.inUse); order != 0 {
				return order
			}
			return a.lastUsed.Compare(b.lastUsed)
		})
		for _, c := range all {
			if total > low && c.bytes > 0 {
				total -= min(total, n.evict(c.seed, total-low))
			}
		}
	}
	n.cache.credit.Store(int64(max(high-min(total, high), budget/32)))
}

// evict drops pages of a copy, if a keeper has just said that it has them.
func (n *node) evict(s *seed, bytes uint64) (freed uint64) {
	const fresh = time.Second
	var sure, worthAsking bool
	judge := func() {
		keepers := n.keepersOf(s)
		worthAsking = !s.freed && !s.Independent && len(keepers) > 0 && !n.isSuspect(keepers[0])
		sure = worthAsking && time.Since(s.answered) < fresh && (s.users == 0 || n.isLeased(s))
	}
	if s.update(judge); !sure && worthAsking {
		ctx, cancel := context.WithTimeout(n.ctx, fresh/2)
		_ = n.hold(ctx, s, transport.Holder{}) // Then it is not sure.
		cancel()
		s.update(judge)
	}
	if !sure || !s.use() {
		return 0
	}
	defer s.release()
	// Children map the first layer, and the others are only on the way there.
	for _, layer := range slices.Backward(s.ownLayers()) {
		more, err := s.memory.Layer(layer).Store.Evict(bytes - min(freed, bytes))
		if freed += more; err != nil {
			n.log.Warn("pages could not be evicted", "seed", s.ref.ID, "error", err)
		}
	}
	s.evicted.Add(freed)
	return freed
}
