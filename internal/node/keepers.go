package node

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/registry"
	"github.com/runm-project/runm/internal/transport"
)

// keeper is another node that has all of a seed.
type keeper struct {
	transport.Keeper
	// named is when anybody last spoke of it, and heard when it last spoke itself.
	// Only the second is passed on, or two keepers would keep a dead third alive.
	named, heard time.Time
}

// upstream is a seed's ties to the nodes that it depends on. The seed's lock guards it.
type upstream struct {
	keepers  map[string]*keeper
	sources  []string // its ancestors in the tree, the nearest first
	reserves []string // other holders, once no keeper can be reached
	lost     string   // a source that the keepers are still to be told of
	remotes  map[string]transport.Seed

	alone    bool      // no keeper of a lower rank answers
	used     bool      // since a keeper of a lower rank last heard
	leased   time.Time // when the lease ends
	letGo    uint64    // the serial of the last message that took none
	answered time.Time
	admitted struct{ asked, answered time.Time }
	sought   time.Time // when etcd was last asked for holders

	// The sizes of the working set that the keepers have, and that the ledger has.
	reported, recorded uint64
}

// suspects are the nodes whose last request failed, by when that was. They are
// tried last.
type suspects struct{ m sync.Map }

func (n *node) noteOutcome(addr string, err error) {
	switch {
	case isOutage(err):
		n.suspects.m.Store(addr, time.Now())
	case !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded):
		n.suspects.m.Delete(addr)
	}
}

// isOutage reports whether an error is a node's, and says nothing of a seed.
func isOutage(err error) bool {
	return errors.Is(err, transport.ErrUnreachable) || errors.Is(err, transport.ErrVersion) || errors.Is(err, ref.ErrForeign)
}

func (n *node) isSuspect(addr string) bool {
	since, ok := n.suspects.m.Load(addr)
	return ok && time.Since(since.(time.Time)) < n.config.Lease
}

func trueLast(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return 1
	}
	return -1
}

// keepersOf returns their addresses, in the order in which to ask. It is called
// under the lock.
func (n *node) keepersOf(s *seed) []string {
	return slices.SortedFunc(maps.Keys(s.keepers), func(a, b string) int {
		x, y := s.keepers[a], s.keepers[b]
		return cmp.Or(trueLast(n.isSuspect(a), n.isSuspect(b)), trueLast(x.Leaving && !s.keeps(), y.Leaving && !s.keeps()), cmp.Compare(x.Rank, y.Rank))
	})
}

// liveKeepers returns those that have been heard from of late, under the lock.
func (n *node) liveKeepers(s *seed) (live []transport.Keeper) {
	for _, k := range s.keepers {
		if time.Since(k.heard) < n.config.Lease {
			live = append(live, k.Keeper)
		}
	}
	slices.SortFunc(live, func(a, b transport.Keeper) int { return cmp.Compare(a.Rank, b.Rank) })
	return live
}

// nameKeeper notes a keeper, under the lock.
func (n *node) nameKeeper(s *seed, named transport.Keeper) *keeper {
	k := s.keepers[named.Addr]
	if k == nil {
		if k = new(keeper); named.Addr != n.addr && named.Addr != "" && len(s.keepers) < transport.MaxKeepers-1 {
			s.keepers[named.Addr] = k
		}
	}
	k.Keeper, k.named = named, time.Now()
	return k
}

// remote returns the seed as another node serves it.
func (n *node) remote(s *seed, addr string) (remote transport.Seed) {
	s.update(func() {
		if remote = s.remotes[addr]; remote == nil {
			remote = n.peers.SeedAt(s.ref.Signed(n.cluster), addr)
			s.remotes[addr] = remote
		}
	})
	return remote
}

// serials begin at the time, so that those of the next daemon are higher.
var serials = func() *atomic.Uint64 {
	var last atomic.Uint64
	last.Store(uint64(time.Now().UnixNano()))
	return &last
}()

// question is one message to the keepers.
type question struct {
	transport.Holder
	asked      time.Time
	workingSet uint64 // its size, if it is sent
	// passesOn is set if a replica has a use to report to the keepers before it.
	passesOn bool
}

// ask fills in what this node is to a seed now.
func (n *node) ask(s *seed, h transport.Holder) question {
	q := question{Holder: h, asked: time.Now()}
	q.Node, q.Leaving = n.id, n.draining.Load()
	s.update(func() {
		q.Serial, q.Rank, q.Lost, s.lost = serials.Add(1), s.Rank, s.lost, ""
		if !s.freed {
			q.Addr, q.Keeps = n.servesAt(), s.keeps() && n.listens
		}
		q.Reclaim = q.Reclaim || s.keeps() && errors.Is(s.gone, ref.ErrReclaimed)
		q.passesOn = s.copied && s.Whole && s.used && s.gone == nil
		if !s.freed && !s.keeps() && !s.Independent && (s.users > 0 || s.Charged || q.Use && q.TTL == 0) {
			q.Lease = n.config.Lease
		} else {
			s.leased, s.letGo = time.Time{}, q.Serial
		}
		if s.memory != nil && s.copied && s.memory.WorkingSet.Bytes() != s.reported {
			q.workingSet = s.memory.WorkingSet.Bytes()
			q.Read, q.Written = s.memory.WorkingSet.Pages()
		}
	})
	return q
}

// holdAt puts a question to one keeper.
func (n *node) holdAt(ctx context.Context, s *seed, addr string, q *question) error {
	h := q.Holder
	s.update(func() {
		k := s.keepers[addr]
		h.Use = h.Use || q.passesOn && k != nil && k.Rank < s.Rank
	})
	status, err := n.remote(s, addr).Hold(ctx, h)
	return n.hear(s, addr, q, &status, err)
}

// hear takes in a keeper's answer. It returns nil if that says how the seed stands.
func (n *node) hear(s *seed, addr string, q *question, status *transport.Status, err error) error {
	n.noteOutcome(addr, err)
	if isEnd(err) { // It has freed the seed.
		*status = transport.Status{Reclaimed: errors.Is(err, ref.ErrReclaimed), Expired: errors.Is(err, ref.ErrExpired)}
	}
	now := time.Now()
	_ = s.change(func() {
		k := s.keepers[addr]
		if k == nil || err != nil && !isEnd(err) {
			if errors.Is(err, ref.ErrUnknown) {
				delete(s.keepers, addr)
			}
			return
		}
		first := s.copied && n.keepersOf(s)[0] == addr && (!s.keeps() || k.Rank < s.Rank)
		if gone := status.Gone(); s.gone == nil && (status.Reclaimed || first && gone != nil) {
			s.gone = gone
			s.wake()
		}
		if err != nil {
			delete(s.keepers, addr)
			return
		}
		k.named, k.heard, s.answered = now, now, now
		for _, named := range status.Keepers {
			n.nameKeeper(s, named)
		}
		if q.Lease > 0 && q.Serial > s.letGo {
			s.leased = q.asked.Add(q.Lease)
		}
		if first {
			s.follow(q, status)
		}
	})
	if isEnd(err) {
		return nil
	}
	return err
}

// follow takes the first keeper's word, under the lock.
func (s *seed) follow(q *question, status *transport.Status) {
	s.Expires, s.TTL, s.Replicas = time.Now().Add(status.Left), status.TTL, status.Replicas
	s.Rank, s.sources, s.reserves, s.alone = cmp.Or(s.Rank, status.Rank), status.Sources, nil, false
	s.reported = cmp.Or(q.workingSet, s.reported)
	if q.Use || q.passesOn {
		s.used, s.admitted.asked, s.admitted.answered = false, q.asked, time.Now()
	}
	if claim := new(registry.Claim); s.gone == nil && json.Unmarshal(status.Claim, claim) == nil {
		claim.Lost = claim.Lost || s.Claim != nil && s.Claim.Lost
		s.Claim = claim
	}
}

// isLeased is called under the lock.
func (n *node) isLeased(s *seed) bool { return time.Until(s.leased) > n.config.Lease/2 }

// hold puts a question to the first keeper that answers.
func (n *node) hold(ctx context.Context, s *seed, h transport.Holder) error {
	q := n.ask(s, h)
	return n.tryKeepers(ctx, s, func(addr string) error { return n.holdAt(ctx, s, addr, &q) })
}

// tryKeepers calls f for one keeper after another, and then for those that etcd knows.
func (n *node) tryKeepers(ctx context.Context, s *seed, f func(addr string) error) (failure error) {
	var tried []string
	for sought := false; ctx.Err() == nil; {
		var left []string
		s.update(func() {
			left = slices.DeleteFunc(n.keepersOf(s), func(addr string) bool { return slices.Contains(tried, addr) })
		})
		if len(left) == 0 && sought {
			return cmp.Or(failure, errForgotten)
		}
		if len(left) == 0 {
			n.seekHolders(ctx, s)
			sought = true
			continue
		}
		err := f(left[0])
		if err == nil {
			return nil
		}
		tried, failure = append(tried, left[0]), worse(failure, err)
	}
	return context.Cause(ctx)
}

// worse returns the error to report, of those of two nodes. An outage may pass, so
// that comes first.
func worse(a, b error) error {
	if a == nil || !errors.Is(a, transport.ErrUnreachable) && errors.Is(b, transport.ErrUnreachable) {
		return b
	}
	return a
}

// holdAll puts a question to all keepers at once, and fails if none answers. Once
// one has, it does not wait for those that are suspect, nor for so long that the
// answer would go stale.
func (n *node) holdAll(ctx context.Context, s *seed, h transport.Holder) (failure error) {
	type answer struct {
		err     error
		suspect bool
	}
	var addrs []string
	s.update(func() { addrs = n.keepersOf(s) })
	q, answers, awaited := n.ask(s, h), make(chan answer, len(addrs)), 0
	for _, addr := range addrs {
		suspect := n.isSuspect(addr)
		if !suspect {
			awaited++
		}
		go func() {
			// It is bounded by the transport, and a probe must outlast a hasty caller.
			answers <- answer{n.holdAt(context.WithoutCancel(ctx), s, addr, &q), suspect}
		}()
	}
	var stale <-chan time.Time // nil until one has answered
	for range addrs {
		select {
		case a := <-answers:
			if failure = worse(failure, a.err); a.err == nil && stale == nil {
				stale = time.After(n.checkInterval())
			}
			if !a.suspect {
				awaited--
			}
		case <-stale:
			return nil
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if stale != nil && awaited == 0 {
			return nil
		}
	}
	return cmp.Or(failure, errForgotten)
}

// holdWidely is holdAll, but a cache that hears from no keeper looks for others in etcd.
func (n *node) holdWidely(ctx context.Context, s *seed, h transport.Holder) error {
	var asked, known []string
	s.update(func() { asked = n.keepersOf(s) })
	err := n.holdAll(ctx, s, h)
	if err == nil || s.isKeeper() {
		return err
	}
	n.seekHolders(ctx, s)
	s.update(func() { known = n.keepersOf(s) })
	if slices.ContainsFunc(known, func(addr string) bool { return !slices.Contains(asked, addr) }) {
		return n.holdAll(ctx, s, h)
	}
	return err
}

// checkLease renews the lease on a copy that is in use, and gives up any other. The
// answers also say whether the seed is gone, and who leads.
func (n *node) checkLease(s *seed) {
	err := n.holdWidely(s.ctx, s, transport.Holder{})
	if s.ctx.Err() != nil {
		return
	}
	var gone error
	s.update(func() {
		// The origin may come back from a partition at any time.
		maps.DeleteFunc(s.keepers, func(addr string, k *keeper) bool {
			return (err == nil || s.keeps()) && addr != s.ref.Addr && time.Since(k.named) > n.config.Lease
		})
		s.alone = !slices.ContainsFunc(n.liveKeepers(s), func(k transport.Keeper) bool { return k.Rank < s.Rank && !n.isSuspect(k.Addr) })
		switch {
		case err == nil || s.keeps():
		case len(s.keepers) == 0:
			gone = err
		case s.users == 0 && time.Now().After(s.Expires): // A guess: others may be using it.
			gone = ref.ErrExpired
		}
	})
	if gone != nil {
		s.end(gone)
	}
}

// seekHolders asks etcd who has a seed, and reports whether it has named anyone new.
func (n *node) seekHolders(ctx context.Context, s *seed) (found bool) {
	const maxReserves = 4
	var recent bool
	s.update(func() { recent = time.Since(s.sought) < n.checkInterval()/5 })
	if recent || n.registry == nil || !n.registry.Up() {
		return false
	}
	holdings, _ := n.registry.Holders(ctx, s.ref.ID) // With an error there are none.
	slices.SortFunc(holdings, func(a, b registry.Holding) int { return cmp.Compare(b.StoreBytes, a.StoreBytes) })
	s.update(func() {
		s.sought = time.Now()
		for _, h := range holdings {
			switch {
			case h.Addr == "" || h.Addr == n.addr || s.keepers[h.Addr] != nil:
			case h.Whole: // Its answer gives its rank.
				n.nameKeeper(s, transport.Keeper{Addr: h.Addr, Rank: 1 << 63})
				found = true
			case len(s.reserves) < maxReserves && !slices.Contains(s.reserves, h.Addr):
				s.reserves, found = append(s.reserves, h.Addr), true
			}
		}
	})
	return found
}
