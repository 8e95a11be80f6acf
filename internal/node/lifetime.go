package node

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/runm-project/runm/internal/ref"
)

const (
	// A node that has children of another's seed keeps a lease on it. If the
	// node dies, the origin keeps the pages no longer than this.
	leaseTime = time.Minute
	// checkInterval is how often a copy's origin hears from this node.
	checkInterval = leaseTime / 4
	// linger keeps the lease between the forks of a burst.
	linger = 250 * time.Millisecond
)

// tend frees a seed when it is gone and unused, and meanwhile keeps a copy's
// lease in step with its use.
func (n *node) tend(s *seed) {
	for stopping := n.ctx.Done(); ; {
		wait, freed := s.settle()
		if s.origin == nil {
			n.revokeIdle(s)
		}
		if freed {
			break
		}
		select {
		case <-stopping:
			s.end(errStopping)
			s.update(func() { clear(s.holders) })
			stopping = nil
		case <-s.changed:
			if s.origin != nil && s.status().Gone == nil {
				select {
				case <-time.After(linger):
					n.checkLease(s)
				case <-stopping:
				}
			}
		case <-time.After(wait):
			if s.origin != nil {
				n.checkLease(s)
			}
		}
	}

	n.seeds.bury(s)
	if s.origin != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		_ = n.hold(ctx, s, 0) // Otherwise the lease runs out.
		cancel()
	}
	s.free()
	n.log.Info("seed is freed", "seed", s.ref.ID, "reason", s.status().Gone)
}

// settle marks the seed as freed if it can be, and else says how soon that may
// change by itself.
func (s *seed) settle() (wait time.Duration, freed bool) {
	s.update(func() {
		now := time.Now()
		maps.DeleteFunc(s.holders, func(_ ref.ID, until time.Time) bool { return !until.After(now) })
		s.freed = s.gone != nil && s.users == 0 && len(s.holders) == 0
		freed, wait = s.freed, checkInterval
		if s.gone == nil && s.origin == nil {
			wait = s.expires.Sub(now)
		}
	})
	return wait, freed
}

// checkLease renews the lease on a copy that is in use, and gives up any other.
// The answer also says whether the seed is gone.
func (n *node) checkLease(s *seed) {
	s.leasing.Lock()
	defer s.leasing.Unlock()
	var lease time.Duration
	s.update(func() {
		if s.users > 0 {
			lease = leaseTime
		} else {
			s.leased = time.Time{}
		}
	})
	err := n.hold(n.ctx, s, lease)
	if err != nil && time.Now().After(s.status().Expires) {
		s.end(ref.ErrExpired)
	}
}

// lease makes sure that the origin keeps the pages of a copy that is in use.
func (n *node) lease(ctx context.Context, s *seed) error {
	if s.origin == nil || s.isLeased() {
		return nil
	}
	s.leasing.Lock()
	defer s.leasing.Unlock()
	if s.isLeased() {
		return nil
	}
	return n.hold(ctx, s, leaseTime)
}

func (s *seed) isLeased() (ok bool) {
	s.update(func() { ok = time.Until(s.leased) > 2*checkInterval })
	return ok
}

func (n *node) hold(ctx context.Context, s *seed, lease time.Duration) error {
	until := time.Now().Add(lease)
	status, err := s.origin.Hold(ctx, n.id, lease)
	if err == nil {
		s.update(func() { s.leased = until })
	}
	return s.askOrigin(status, err)
}

// isFinal reports whether an origin's error means that it will never again
// start a child of the seed.
func isFinal(err error) bool {
	return errors.Is(err, ref.ErrReclaimed) || errors.Is(err, ref.ErrExpired) || errors.Is(err, ref.ErrUnknown)
}
