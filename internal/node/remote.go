package node

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/transport"
)

// fetch says why a copy of a seed is made.
type fetch struct {
	forChild bool
	// charge is from the keeper that wants this node as a replica.
	charge *transport.Status
}

// fetchSeed makes a copy of another node's seed, with no pages yet.
func (n *node) fetchSeed(r ref.Ref, how fetch) (retErr error) {
	if _, err := n.seeds.find(r.ID, r.Key); err == nil {
		return nil
	}
	s := n.newSeed(r)
	s.copied = true
	defer func() {
		if retErr != nil {
			s.free()
		}
	}()
	if how.charge == nil {
		n.nameKeeper(s, transport.Keeper{Addr: r.Addr, Rank: originRank})
	} else {
		for _, k := range how.charge.Keepers {
			n.nameKeeper(s, k)
		}
	}
	began := time.Now()
	manifest, access, err := n.join(s, how.forChild)
	if err != nil {
		return err
	}
	if gone := s.whyGone(); gone != nil && (how.charge == nil || manifest.Descriptor == nil) {
		s.update(func() { s.freed = true })
		_ = n.holdAll(n.ctx, s, transport.Holder{}) // Otherwise the lease runs out.
		return gone
	}
	if err := s.setDescriptor(manifest.Descriptor); err != nil {
		return err
	}
	layers, err := n.layersOf(s)
	if err != nil {
		return err
	}
	memory := engine.NewMemory(s.descriptor, layers)
	memory.WorkingSet.Adopt(manifest.Read, manifest.Written)
	s.update(func() {
		if s.memory, s.reported = memory, memory.WorkingSet.Bytes(); s.gone != nil {
			s.holdForOthers(n.config.Lease)
		}
	})
	if err := cmp.Or(n.route(s, access), n.save(s)); err != nil {
		return err
	}

	atOnce := len(s.keepers) > 1 // Once reads have begun, that takes the lock.
	if how.forChild {
		n.fetchAhead(s, time.Since(began))
	}
	n.seeds.add(s)
	n.background.Go(func() { n.tend(s, atOnce) })
	n.log.Info("seed is fetched", "seed", r.ID, "origin", r.Addr)
	return nil
}

// join asks the first keeper that answers for a place in the tree, and for the
// manifest: by RDMA, if both nodes have that.
func (n *node) join(s *seed, use bool) (manifest transport.Manifest, access *fabric.Access, err error) {
	q := n.ask(s, transport.Holder{Use: use})
	for deadline := time.Now().Add(n.config.Patience / 4); ; time.Sleep(20 * time.Millisecond) {
		began := time.Now()
		err = n.tryKeepers(n.ctx, s, func(addr string) (err error) {
			if access, err = n.openByRDMA(s, addr); access != nil {
				manifest = access.Manifest
				return n.holdAt(n.ctx, s, addr, &q)
			}
			var status transport.Status
			if err == nil {
				status, manifest, err = n.remote(s, addr).Join(n.ctx, q.Holder)
			}
			return n.hear(s, addr, &q, &status, err)
		})
		// A daemon that is restarting, or a reply that was damaged, fails at once.
		if !errors.Is(err, transport.ErrUnreachable) || began.After(deadline) || time.Now().After(deadline) {
			return manifest, access, err
		}
	}
}

// layersOf makes a copy's stores, but for those of ancestors that are here already.
func (n *node) layersOf(s *seed) ([]engine.Layer, error) {
	layers := make([]engine.Layer, len(s.descriptor.Layers))
	// In the kernel a store can draw only on older ones, so the seed's own comes last.
	for i, id := range slices.Backward(s.descriptor.Layers) {
		if owner := n.seeds.owner(id); i > 0 && owner != nil && n.canLend(owner) {
			s.onFree(owner.release)
			layers[i] = s.borrow(i, owner)
			continue
		}
		pages, err := n.engine.NewStore()
		if err != nil {
			return nil, err
		}
		layers[i] = n.own(s, i, pages)
	}
	return layers, nil
}

// canLend uses a seed if it is sure to have all its pages until it is released.
func (n *node) canLend(s *seed) (ok bool) {
	n.cache.evicting.Lock() // It is not being weaned off.
	defer n.cache.evicting.Unlock()
	_ = s.change(func() {
		if ok = !s.freed && (s.keeps() || n.isLeased(s) && !s.Independent); ok {
			s.users, s.Files = s.users+1, store.Everything
		}
	})
	return ok
}

// borrow makes one of the seed's layers the same as an older seed's.
func (s *seed) borrow(layer int, lender *seed) engine.Layer {
	s.lenders[layer] = lender
	return lender.memory.Layer(slices.Index(lender.descriptor.Layers, s.descriptor.Layers[layer]))
}

// own gives the seed a store for one of its layers.
func (n *node) own(s *seed, layer int, pages *store.Store) engine.Layer {
	s.onFree(pages.Close)
	if !s.copied {
		return engine.Layer{Store: pages, Source: nowhere{}}
	}
	pages.AllowEviction()
	return engine.Layer{Store: pages, Source: remoteLayer{n, s, layer}}
}

// nowhere is the source of a layer that is whole.
type nowhere struct{}

func (nowhere) ReadPages(context.Context, span.Set, []byte) error {
	return errors.New("the seed lacks those pages")
}

// fetchAhead asks for all that a child is known to need, while its container is
// built. A far node is asked on several connections, each of which starts slowly.
func (n *node) fetchAhead(s *seed, joined time.Duration) {
	const far = 10 * time.Millisecond
	pages, written := s.memory.WorkingSet.Pages()
	pages.Add(written...)
	pages.Add(resume.Needs(s.descriptor)...)
	if pages = s.memory.Data().Within(pages...); len(pages) == 0 {
		return
	}
	share := pages.Len()
	if joined >= far {
		share = span.RoundUp(share / transport.FarConnections)
	}
	for _, part := range pages.Batches(share) {
		// An error matters only if the pages are needed, and comes again then.
		s.chores.Go(func() { _ = s.memory.FillAll(s.ctx, part) })
	}
}
