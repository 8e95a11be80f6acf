package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

// patience is how long a fault waits for a node that can't be reached, before
// its child is killed.
const patience = 6 * time.Second

// fetchSeed makes a copy of another node's seed, with no pages yet.
func (n *node) fetchSeed(r ref.Ref) (retErr error) {
	if _, err := n.seeds.find(r.ID, r.Key); err == nil {
		return nil
	}
	s := newSeed(r)
	s.origin = n.peers.Seed(r)
	defer func() {
		if retErr != nil {
			s.free()
		}
	}()
	manifest, access, err := n.fetchManifest(s)
	if err != nil {
		return err
	}
	s.encoded, s.expires = manifest.Descriptor, manifest.Expires
	if s.descriptor, err = descriptor.Decode(s.encoded); err != nil {
		return err
	}
	if s.base, err = resume.Base(s.descriptor); err != nil {
		return err
	}

	layers := make([]engine.Layer, len(s.descriptor.Layers))
	// In the kernel a store can draw only on older ones, so the seed's own comes last.
	for i, id := range slices.Backward(s.descriptor.Layers) {
		// An ancestor that is here already has that layer's pages.
		if owner := n.seeds.owner(id); i > 0 && owner != nil && owner.use() {
			if owner.origin == nil || owner.isLeased() {
				s.onFree(owner.release)
				layers[i] = owner.memory.Layer(0)
				continue
			}
			owner.release()
		}
		pages, err := n.engine.NewStore()
		if err != nil {
			return err
		}
		s.onFree(pages.Close)
		layers[i], s.ownLayers = engine.Layer{Store: pages, Source: remoteLayer{n, s, i}}, append(s.ownLayers, i)
	}
	s.memory = engine.NewMemory(s.descriptor, layers)
	s.memory.WorkingSet.Adopt(manifest.Read, manifest.Written)
	if err := n.route(s, access); err != nil {
		return err
	}

	n.seeds.add(s, name{})
	n.background.Go(func() { n.tend(s) })
	n.log.Info("seed is fetched", "seed", r.ID, "origin", r.Addr)
	return nil
}

// askOrigin notes what a copy's origin has answered, and returns why no child
// may start, if there is a reason.
func (s *seed) askOrigin(status transport.Status, err error) error {
	if err == nil {
		s.update(func() { s.expires = status.Expires })
		err = status.Gone
	}
	if isFinal(err) {
		s.end(err)
	}
	return err
}

type failure struct {
	at  time.Time
	err error
}

// remoteLayer is the source of a copy's layer.
type remoteLayer struct {
	node  *node
	seed  *seed
	layer int
}

func (l remoteLayer) ReadPages(ctx context.Context, pages span.Set, buf []byte) error {
	// Those who waited behind a read that gave up must not each wait as long.
	if last := l.seed.gaveUp.Load(); last != nil && time.Since(last.at) < time.Second {
		return last.err
	}
	for deadline := time.Now().Add(patience); ; {
		err := l.seed.origin.ReadPages(ctx, l.layer, pages, buf)
		if err == nil {
			l.seed.fetched.Add(pages.Len())
			l.seed.reads.Add(1)
			l.node.relink(l.seed)
		}
		if !errors.Is(err, transport.ErrUnreachable) {
			return err
		}
		if time.Now().After(deadline) {
			l.seed.gaveUp.Store(&failure{time.Now(), err})
			return err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
