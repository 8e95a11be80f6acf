package node

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/runm-project/runm/internal/transport"
)

const (
	// checksPerLease is how often a copy that is in use tells its keepers so. An idle
	// one does so at every idleChecks of those times.
	checksPerLease = 6
	idleChecks     = 3
	// maxCheckInterval is well within the minute for which a check renews a name.
	maxCheckInterval = 15 * time.Second
	// linger keeps the lease between the forks of a burst.
	linger = 250 * time.Millisecond
)

func (n *node) checkInterval() time.Duration {
	return min(n.config.Lease/checksPerLease, maxCheckInterval)
}

// tend frees a seed when it is gone and unused, and meanwhile keeps it in touch with
// the cluster, beginning at once if it is asked to.
func (n *node) tend(s *seed, atOnce bool) {
	var checking atomic.Bool
	check := func() {
		if checking.CompareAndSwap(false, true) {
			s.chores.Go(func() {
				defer checking.Store(false)
				n.checkIn(s)
			})
		}
	}
	if n.advertise(s); atOnce {
		check()
	}
	ticker := time.NewTicker(n.checkInterval())
	defer ticker.Stop()
	var lingered <-chan time.Time
	for stopping, ticks := n.ctx.Done(), 0; ; {
		wait, freed := n.settle(s)
		if s.whyGone() != nil {
			n.spares.drop(func(kind spareKind) bool { return kind.seed == s })
		}
		n.revokeIdle(s)
		if n.dropName(s); freed {
			break
		}
		select {
		case <-stopping:
			s.end(errStopping)
			s.update(func() { clear(s.holders) })
			stopping = nil
		case <-s.changed:
			if s.copied && lingered == nil {
				lingered = time.After(linger)
			}
		case <-lingered:
			lingered = nil
			check()
		case <-ticker.C:
			if ticks++; ticks%idleChecks == 0 || !s.isIdleCopy() {
				check()
			}
		case <-time.After(wait):
		}
	}
	n.retire(s)
}

func (s *seed) isIdleCopy() (idle bool) {
	s.update(func() { idle = s.copied && !s.Charged && s.users == 0 && s.leased.IsZero() })
	return idle
}

// settle marks the seed as freed if it can be, and else says how soon that may
// change by itself.
func (n *node) settle(s *seed) (wait time.Duration, freed bool) {
	s.update(func() {
		held := s.forgetHolders(n.config.Lease)
		s.freed = s.freed || s.gone != nil && s.users == 0 && !held
		freed, wait = s.freed, n.config.Lease
		if s.gone == nil && s.leads() {
			wait = time.Until(s.Expires)
		}
	})
	return wait, freed
}

// checkIn is all that is done for a seed now and then.
func (n *node) checkIn(s *seed) {
	if s.copied {
		n.weanOff(s)
		n.checkLease(s)
	} else if s.hasNewWorkingSet() {
		_ = s.change(func() {})
	}
	n.keepName(s.ctx, s)
	var leads bool
	if s.update(func() { leads = s.leads() }); leads {
		_, _ = n.recruit(s.ctx, s) // It is tried again.
	}
	n.advertise(s)
}

func (s *seed) hasNewWorkingSet() (changed bool) {
	s.update(func() { changed = s.recorded != s.memory.WorkingSet.Bytes() })
	return changed
}

// weanOff ends the lease on a seed that is gone, once this node has all that its
// children can need.
func (n *node) weanOff(s *seed) {
	var candidate bool
	s.update(func() { candidate = s.gone != nil && s.starting == 0 && !s.Charged && !s.Independent })
	if !candidate || !s.complete() {
		return
	}
	// A seed that is prepared from a child reads the ancestors' layers themselves.
	inherited := slices.DeleteFunc(s.ownLayers(), func(layer int) bool { return layer == 0 })
	ctx, cancel := context.WithTimeout(s.ctx, n.checkInterval())
	defer cancel()
	for _, layer := range inherited {
		// This fetches nothing over TCP, and finds the pages that the kernel has got.
		if s.memory.Layer(layer).Store.Fill(ctx, s.memory.Used(layer), nowhere{}) != nil {
			return
		}
	}
	n.cache.evicting.Lock()
	defer n.cache.evicting.Unlock()
	lacks := func(layer int) bool { return len(s.memory.Layer(layer).Store.Missing(s.memory.Used(layer))) > 0 }
	if s.complete() && !slices.ContainsFunc(inherited, lacks) {
		_ = s.change(func() { s.Independent = true })
	}
}

func (n *node) retire(s *seed) {
	s.cancel()
	s.chores.Wait()
	if n.registry != nil {
		n.registry.Drop(s.ref.ID)
	}
	n.seeds.bury(s, n.totals(s))
	if s.copied {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		_ = n.holdAll(ctx, s, transport.Holder{}) // Otherwise the lease runs out.
		cancel()
	}
	s.free()
	n.log.Info("seed is freed", "seed", s.ref.ID, "reason", s.whyGone())
}
