package node

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

// relayed marks the context of a read that is made for another node.
type relayed struct{}

type failure struct {
	at  time.Time
	err error
}

// sourcesOf returns the nodes to read a copy's pages from, in order, under the lock.
// A replica reads from keepers, or those above it in the tree would fetch it all too.
func (n *node) sourcesOf(s *seed) (all []string) {
	near := s.sources
	if s.Charged {
		near = nil
	}
	for _, addr := range slices.Concat(near, n.keepersOf(s), s.reserves) {
		if !slices.Contains(all, addr) {
			all = append(all, addr)
		}
	}
	slices.SortStableFunc(all, func(a, b string) int { return trueLast(n.isSuspect(a), n.isSuspect(b)) })
	return all
}

// remoteLayer is the source of a copy's layer.
type remoteLayer struct {
	node  *node
	seed  *seed
	layer int
}

// ReadPages goes on for as long as any page comes within the node's patience.
func (l remoteLayer) ReadPages(ctx context.Context, pages span.Set, buf []byte) error {
	n, s := l.node, l.seed
	n.makeRoom(pages.Len())
	if ctx.Value(relayed{}) != nil {
		return l.tryEach(ctx, pages, buf, time.Now())
	}
	// Those who waited behind a read that gave up must not each wait as long.
	if last := s.gaveUp.Load(); last != nil && time.Since(last.at) < time.Second {
		if l.tryKin(ctx, pages, buf) {
			return nil
		}
		return last.err
	}
	limit, progress := pages.Len(), time.Now()
	for failures := 0; len(pages) > 0; {
		part := pages.Prefix(limit)
		err := l.tryEach(ctx, part, buf[:part.Len()], progress)
		if err == nil {
			pages, buf, progress, failures = part.Missing(pages...), buf[part.Len():], time.Now(), 0
			continue
		}
		found := ctx.Err() == nil && n.seekHolders(ctx, s)
		// Another read may have just found a holder, so even a refusal earns a second try.
		if failures++; !found && failures > 1 && !isOutage(err) {
			return err
		}
		if !found && failures > 1 && time.Since(progress) > n.config.Patience {
			s.gaveUp.Store(&failure{time.Now(), err})
			return err
		}
		// On a wire that damages packets, a smaller reply has a better chance.
		limit = span.RoundUp(limit / 4)
		select {
		case <-time.After(min(time.Duration(failures)*5*time.Millisecond, 100*time.Millisecond)):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

// tryEach asks one source after another, for pages that are wanted since a given time.
func (l remoteLayer) tryEach(ctx context.Context, pages span.Set, buf []byte, since time.Time) (failure error) {
	n, s := l.node, l.seed
	var sources []string
	read := transport.Read{Layer: l.layer, Pages: pages}
	s.update(func() { sources, read.Rank = n.sourcesOf(s), s.Rank })
	kinServe := sync.OnceValue(func() bool { return l.tryKin(ctx, pages, buf) })
	for _, addr := range sources {
		if n.isSuspect(addr) && kinServe() {
			return nil
		}
		if time.Since(since) > n.config.Patience {
			read.Rank = 0 // A cache then gives only what it has, and does not wait in turn.
		}
		err := n.remote(s, addr).ReadPages(ctx, read, buf)
		if n.noteOutcome(addr, err); err == nil {
			s.fetched.Add(pages.Len())
			s.reads.Add(1)
			n.relink(s)
			return nil
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		s.failovers.Add(1)
		n.log.Debug("a source has failed", "seed", s.ref.ID, "source", addr, "error", err)
		s.update(func() {
			// What only a relay has to say is no reason to wait, or to give up.
			if s.keepers[addr] != nil {
				failure = worse(failure, err)
			}
			if slices.Contains(s.sources, addr) && isOutage(err) {
				s.lost = addr
				s.wake()
			} else if !isOutage(err) {
				s.sources = slices.DeleteFunc(slices.Clone(s.sources), func(a string) bool { return a == addr })
			}
		})
	}
	if kinServe() {
		return nil
	}
	return cmp.Or(failure, errForgotten)
}

// tryKin asks the replicas of the other seeds here that have the layer, since those
// may be borrowing it. Their origins are left out: one may be waiting for this read.
func (l remoteLayer) tryKin(ctx context.Context, pages span.Set, buf []byte) (ok bool) {
	n := l.node
	for _, kin := range n.seeds.all() {
		layer := slices.Index(kin.descriptor.Layers, l.seed.descriptor.Layers[l.layer])
		if kin == l.seed || !kin.memory.Uses(layer, pages) {
			continue
		}
		var keepers []string
		kin.update(func() { keepers = n.keepersOf(kin) })
		for _, addr := range keepers {
			if addr == kin.ref.Addr {
				continue
			}
			err := n.remote(kin, addr).ReadPages(ctx, transport.Read{Layer: layer, Pages: pages}, buf)
			if n.noteOutcome(addr, err); err == nil {
				kin.fetched.Add(pages.Len())
				kin.reads.Add(1)
				return true
			}
		}
	}
	return false
}
