package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/runm-project/runm/internal/engine/kernel"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/transport"
)

// relinkInterval is the least time between a copy's requests for a new grant.
const relinkInterval = time.Second

func (p served) Link(_ context.Context, node ref.ID) (transport.Ticket, error) {
	if p.node.fabric == nil {
		return transport.Ticket{}, transport.ErrNoRDMA
	}
	p.node.log.Info("RDMA link is offered", "node", node)
	return p.node.fabric.Listen(node)
}

// Grant opens the pages that this seed uses, as far as they are in memory here.
func (p served) Grant(_ context.Context, link ref.ID) (transport.Grant, error) {
	n, s := p.node, p.seed
	if n.fabric == nil || !s.isKeeper() {
		return transport.Grant{}, transport.ErrNoLink
	}
	if !s.use() {
		return transport.Grant{}, forPeer(s.whyGone())
	}
	defer s.release()

	n.granting.RLock()
	defer n.granting.RUnlock()
	layers := make([]fabric.Layer, len(s.descriptor.Layers))
	for i, id := range s.descriptor.Layers {
		store := s.memory.Layer(i).Store
		absent := store.Missing(s.memory.Used(i))
		if owner := n.seeds.owner(id); owner != nil && owner.memory.Store() == store {
			absent = owner.held.Missing(absent...)
		}
		layers[i] = fabric.Layer{Store: kernel.Of(store), Pages: absent.Missing(s.memory.Used(i)...)}
	}
	return n.fabric.Grant(link, s.ref.ID, p.manifest(), layers)
}

func (n *node) revoke(match func(fabric.Granted) bool) {
	if n.fabric != nil {
		n.fabric.Revoke(match)
	}
}

// revokeIdle shuts a seed that is gone to all nodes but those with children of it.
func (n *node) revokeIdle(s *seed) {
	if s.whyGone() == nil {
		return
	}
	n.revoke(func(g fabric.Granted) (idle bool) {
		if g.Seed == s.ref.ID {
			s.update(func() { idle = s.gone != nil && !s.holders[g.Node].leased.After(time.Now()) })
		}
		return idle
	})
}

// openByRDMA returns neither access nor an error if the keeper is to be asked over TCP.
func (n *node) openByRDMA(s *seed, keeper string) (*fabric.Access, error) {
	if n.fabric == nil || n.fabric.Doubtful(keeper) {
		return nil, nil
	}
	access, err := n.fabric.Open(n.ctx, keeper, n.remote(s, keeper))
	if errors.Is(err, transport.ErrUnreachable) {
		return nil, err
	}
	n.noteFallback(s, keeper, err)
	return access, nil
}

func (n *node) noteFallback(s *seed, keeper string, err error) {
	if err != nil && !errors.Is(err, transport.ErrNoRDMA) && !errors.Is(err, ref.ErrUnknown) && !isEnd(err) {
		n.log.Warn("pages come over TCP instead of RDMA", "seed", s.ref.ID, "keeper", keeper, "error", err)
	}
}

// route tells the kernel engine where a copy's pages come from. The access may be nil.
func (n *node) route(s *seed, access *fabric.Access) error {
	if n.module == nil {
		return nil
	}
	direct := make([][]kmod.Route, len(s.descriptor.Layers))
	if access != nil && copy(direct, access.Routes) < len(direct) {
		return fmt.Errorf("the origin has granted %d of %d layers", len(access.Routes), len(direct))
	}
	for _, layer := range s.ownLayers() {
		if err := kernel.Route(s.memory, layer, direct[layer]); err != nil {
			return err
		}
	}
	if access != nil {
		s.offerReads.Add(access.Cost.RDMAReads)
		s.offerBytes.Add(access.Cost.RDMABytes)
		access.Manifest, access.Routes = transport.Manifest{}, nil
		s.access.Store(access)
	}
	return nil
}

// relink gets a copy a new grant in the background, if it has none that works.
func (n *node) relink(s *seed) {
	if n.fabric == nil || s.isKeeper() || s.access.Load().Up() || !s.relinking.CompareAndSwap(false, true) {
		return
	}
	if !s.use() {
		return
	}
	n.background.Go(func() {
		defer s.release()
		var keepers []string
		if s.update(func() { keepers = n.keepersOf(s) }); len(keepers) > 0 {
			access, err := n.fabric.Open(n.ctx, keepers[0], n.remote(s, keepers[0]))
			if err == nil {
				err = n.route(s, access)
			}
			n.noteFallback(s, keepers[0], err)
		}
		time.AfterFunc(relinkInterval, func() { s.relinking.Store(false) })
	})
}
