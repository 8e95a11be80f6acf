package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/capture"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/store"
)

func (n *node) prepare(ctx context.Context, _ *control.Session, r control.PrepareRequest) (control.PrepareReply, error) {
	return n.prepareFor(ctx, r, 0)
}

// prepareFor makes a seed. If the parent has asked for it on its fork socket,
// asker is the inode of the daemon's end of that connection.
func (n *node) prepareFor(ctx context.Context, r control.PrepareRequest, asker uint64) (control.PrepareReply, error) {
	began := time.Now()
	if r.TTL < 0 {
		return control.PrepareReply{}, errors.New("a time to live can't be negative")
	}
	parent, err := n.loadParent(r.Container)
	if err != nil {
		return control.PrepareReply{}, err
	}
	parent.Asker = asker
	s := newSeed(ref.New(n.cluster, n.addr))
	if parent.seed != nil {
		s.onFree(parent.seed.release)
	}

	var frozen *capture.Frozen
	as, err := n.nameFor(r, parent)
	if err == nil {
		frozen, err = n.freeze(ctx, parent, s)
	}
	s.ttl = cmp.Or(r.TTL, defaultTTL)
	s.expires = time.Now().Add(s.ttl)
	var drained <-chan error
	if err == nil {
		drained, err = n.keep(s, frozen, began)
	}
	if err != nil {
		s.free()
		return control.PrepareReply{}, err
	}

	n.seeds.add(s, as)
	n.background.Go(func() { n.tend(s) })
	n.log.Info("seed is prepared", "seed", s.ref.ID, "parent", r.ID, "bytes", s.descriptor.MemoryBytes(), "pause", s.pause)
	if r.Drain {
		err = <-drained
	}
	return control.PrepareReply{Ref: s.ref.Secret()}, err
}

// examine is a dry run of a prepare.
func (n *node) examine(ctx context.Context, _ *control.Session, container control.Container) (control.ExamineReply, error) {
	parent, err := n.loadParent(container)
	if err != nil {
		return control.ExamineReply{}, err
	}
	if parent.seed != nil {
		defer parent.seed.release()
	}
	pages, err := store.New()
	if err != nil {
		return control.ExamineReply{}, err
	}
	defer pages.Close()
	findings, err := n.capturer.Examine(ctx, &parent.Parent, pages)
	return control.ExamineReply(findings), err
}

// nameFor returns the name that a new seed of parent gets, if any.
func (n *node) nameFor(r control.PrepareRequest, parent *parent) (name, error) {
	if r.Name == "" {
		return name{}, nil
	}
	as, err := parseName(r.Name, cmp.Or(r.Scope, parent.scope))
	if err != nil || !r.Own {
		return as, err
	}
	if old := n.seeds.named(as); old != nil && old.status().Gone == nil && old.program != parent.program {
		return as, fmt.Errorf("the name %s belongs to a seed of another image or command; reclaim that, or choose another name", as.name)
	}
	return as, nil
}

// freeze fills in a new seed from a running container.
func (n *node) freeze(ctx context.Context, parent *parent, s *seed) (*capture.Frozen, error) {
	pages, err := n.engine.NewStore()
	if err != nil {
		return nil, err
	}
	s.onFree(pages.Close)
	frozen, err := n.capturer.Prepare(ctx, &parent.Parent, pages)
	if err != nil {
		return nil, err
	}
	s.onFree(frozen.Close)

	d := frozen.Descriptor
	s.descriptor, s.pause, s.blueprint, s.program = d, frozen.Pause, parent.blueprint, parent.program
	if s.encoded, err = d.Encode(); err != nil {
		return nil, err
	}
	if s.base, err = resume.Base(d); err != nil {
		return nil, err
	}
	layers := []engine.Layer{{Store: pages, Source: frozen, Held: n.module != nil}}
	for _, id := range d.Layers[1:] {
		layers = append(layers, parent.seed.memory.Layer(slices.Index(parent.seed.descriptor.Layers, id)))
	}
	s.memory = engine.NewMemory(d, layers)
	return frozen, nil
}
