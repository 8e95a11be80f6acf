package node

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/registry"
	"github.com/runm-project/runm/internal/transport"
)

var errDraining = errors.New("the node is being drained; use another, or `runm node drain --cancel`")

func (n *node) checkReplicas(replicas int) error {
	switch {
	case n.draining.Load():
		return errDraining
	case replicas < 0 || replicas >= transport.MaxKeepers/2:
		return fmt.Errorf("--replicas must be from 0 to %d", transport.MaxKeepers/2-1)
	case replicas > 0 && (n.registry == nil || n.addr == ""):
		return errors.New("replicas take a cluster; start the daemon with --listen and --etcd")
	}
	return nil
}

// shortfall returns how many more keepers a seed should have, under the lock. One
// that is gone needs a keeper only for the children that other nodes have.
func (n *node) shortfall(s *seed) int {
	wanted := s.Replicas + 1
	if s.gone != nil {
		if !isEnd(s.gone) || !s.forgetHolders(n.config.Lease) {
			return 0
		}
		wanted = 1
	}
	if !n.draining.Load() {
		wanted--
	}
	for _, k := range n.liveKeepers(s) {
		if !k.Leaving {
			wanted--
		}
	}
	return max(wanted, 0)
}

// recruit asks other nodes to keep a seed, as many as it lacks, and returns how many
// are at it. Each seed has its own order of them, so the same are asked again.
func (n *node) recruit(ctx context.Context, s *seed) (recruits int, failure error) {
	var lacking int
	var status transport.Status
	s.update(func() { lacking, status = n.shortfall(s), n.statusFor(s, true) })
	if lacking == 0 {
		return 0, nil
	}
	if n.registry == nil || !n.listens {
		return 0, errors.New("that takes a cluster; start the daemon with --listen and --etcd")
	}
	members, err := n.registry.Members(ctx)
	if err != nil {
		return 0, err
	}
	members = slices.DeleteFunc(members, func(m registry.Member) bool {
		return m.Addr == "" || m.Draining || slices.ContainsFunc(status.Keepers, func(k transport.Keeper) bool { return k.Addr == m.Addr })
	})
	lot := func(m registry.Member) []byte {
		sum := sha256.Sum256(slices.Concat(s.ref.ID[:], m.ID[:]))
		return sum[:]
	}
	slices.SortFunc(members, func(a, b registry.Member) int {
		return cmp.Or(trueLast(n.isSuspect(a.Addr), n.isSuspect(b.Addr)), bytes.Compare(lot(a), lot(b)))
	})

	for _, m := range members {
		err := n.peers.Keep(ctx, m.Addr, s.ref.Signed(n.cluster), status)
		if n.noteOutcome(m.Addr, err); err != nil {
			n.log.Warn("a node does not take a replica", "seed", s.ref.ID, "node", m.Name, "error", err)
			failure = err
		} else if recruits++; recruits == lacking {
			return recruits, nil
		}
	}
	return recruits, failure
}

// takeCharge makes this node a replica.
func (n *node) takeCharge(ctx context.Context, r ref.Ref, status transport.Status) error {
	if n.draining.Load() {
		return errDraining
	}
	if err := r.Verify(n.cluster); err != nil {
		return err
	}
	s, err := n.useRef(ctx, r, fetch{charge: &status})
	if err != nil {
		return err
	}
	defer s.release()
	begin := false
	_ = s.change(func() {
		for _, k := range status.Keepers {
			n.nameKeeper(s, k)
		}
		if last := s.fillFailed; last.err != nil && time.Since(last.at) < 2*n.config.Lease {
			err = last.err
		} else if begin = s.copied && !s.Charged; begin {
			s.Charged, s.Independent = true, false
		}
	})
	if begin {
		n.replicate(s)
	}
	return err
}

// replicate fetches all of a seed in the background, and keeps it.
func (n *node) replicate(s *seed) {
	if !s.use() {
		return
	}
	unpin := s.memory.PinAll()
	s.chores.Go(func() {
		n.advertise(s)
		n.checkLease(s)
		err := s.memory.FillLayers(s.ctx)
		_ = s.change(func() {
			if s.Charged, s.Whole = err == nil, err == nil; err != nil {
				s.fillFailed = failure{time.Now(), err}
			} else if s.gone != nil {
				s.holdForOthers(n.config.Lease)
			}
		})
		s.release()
		if err != nil {
			n.log.Warn("seed is not replicated", "seed", s.ref.ID, "error", err)
		} else {
			n.log.Info("seed is replicated", "seed", s.ref.ID)
			n.advertise(s)
			n.checkLease(s)
			<-s.ctx.Done()
		}
		unpin()
	})
}

// drainNode hands over what other nodes depend on, and takes no more of it.
func (n *node) drainNode(ctx context.Context, session *control.Session, r control.DrainRequest) (control.None, error) {
	session.Linger()
	n.recording.Lock()
	n.draining.Store(!r.Cancel)
	err := n.record.Append(!r.Cancel)
	n.recording.Unlock()
	if n.announce(); err != nil || r.Cancel {
		return control.None{}, err
	}
	seeds := n.liveSeeds()
	for i, s := range seeds {
		if failed := n.handOff(ctx, s); failed != nil {
			err = errors.Join(err, fmt.Errorf("seed %s is not handed over: %w", s.ref.ID, failed))
		} else {
			session.Emit(control.Event{ID: s.ref.ID.String(), Done: uint64(i + 1), Total: uint64(len(seeds))})
		}
	}
	if err == nil {
		err = n.awaitHolders(ctx, seeds)
	}
	return control.None{}, err
}

// handOff returns once a seed has the keepers that it should, without this node, or
// as many as the cluster allows.
func (n *node) handOff(ctx context.Context, s *seed) error {
	if !s.use() {
		return nil
	}
	defer s.release()
	_ = n.holdAll(ctx, s, transport.Holder{}) // This takes it out of the tree; else the next check does.
	for s.isKeeper() {
		recruits, err := n.recruit(ctx, s)
		var kept bool
		s.update(func() {
			kept = n.shortfall(s) == 0 || slices.ContainsFunc(n.liveKeepers(s), func(k transport.Keeper) bool { return !k.Leaving })
		})
		switch {
		case recruits == 0 && kept:
			return nil
		case recruits == 0 && err == nil:
			return errors.New("no other node can take it; add one, or export or reclaim the seed")
		case recruits == 0:
			return err
		}
		if err := sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// awaitHolders returns once every node with children has heard of the new keepers,
// or its lease has run out.
func (n *node) awaitHolders(ctx context.Context, seeds []*seed) error {
	began := time.Now()
	for _, s := range seeds {
		for s.hasHolderSilentSince(began) {
			if err := sleep(ctx, 20*time.Millisecond); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *seed) hasHolderSilentSince(since time.Time) (found bool) {
	s.update(func() {
		for id, h := range s.holders {
			found = found || id != ref.ID{} && h.leased.After(time.Now()) && h.heard.Before(since)
		}
	})
	return found
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
