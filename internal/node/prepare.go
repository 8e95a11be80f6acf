package node

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/store"
)

func (n *node) prepare(ctx context.Context, _ *control.Session, r control.PrepareRequest) (control.PrepareReply, error) {
	return n.prepareFor(ctx, r, asker{})
}

// prepareFor makes a seed, which its parent may have asked for.
func (n *node) prepareFor(ctx context.Context, r control.PrepareRequest, by asker) (_ control.PrepareReply, err error) {
	began := time.Now()
	defer func() { n.metrics.Prepares.Note(began, err) }()
	if r.TTL < 0 {
		return control.PrepareReply{}, errors.New("a time to live can't be negative")
	}
	if err := n.checkReplicas(r.Replicas); err != nil {
		return control.PrepareReply{}, err
	}
	parent, err := n.loadParent(r.Container)
	if err != nil {
		return control.PrepareReply{}, err
	}
	if by != (asker{}) {
		parent.Asker, parent.Budget = by.inode, ownBudget(parent.memoryLimit)
	}
	s := n.newSeed(ref.New(n.cluster, n.addr))
	if s.ancestor = parent.seed; s.ancestor != nil {
		s.onFree(s.ancestor.release)
	}

	as, err := n.nameFor(r, parent)
	if err == nil {
		err = n.freeze(ctx, parent, s)
	}
	if s.begin(r.TTL, r.Replicas); err == nil {
		if by != (asker{}) {
			s.Account = &account{Socket: by.socket, Name: as, Bytes: s.frozen.Bytes, Budget: parent.Budget.Bytes}
		}
		n.limitStore(s)
		err = cmp.Or(n.holdShadows(s), n.guardShadows(s))
	}
	if err == nil {
		err = n.save(s)
	}
	if err != nil {
		s.free()
		return control.PrepareReply{}, err
	}
	drained := n.keep(s, began)
	if err := n.launch(ctx, s, as, r.Own); err != nil {
		return control.PrepareReply{}, err
	}
	n.log.Info("seed is prepared", "seed", s.ref.ID, "parent", r.ID, "bytes", s.descriptor.MemoryBytes(), "pause", s.frozen.Pause)
	if r.Drain {
		err = <-drained
	}
	return control.PrepareReply{Ref: s.ref.Secret()}, err
}

// launch makes a new seed known. One that can't have its name is reclaimed.
func (n *node) launch(ctx context.Context, s *seed, as name, ownName bool) error {
	n.seeds.add(s)
	err := n.publish(ctx, s, as, ownName)
	if err != nil {
		s.end(ref.ErrReclaimed)
	}
	replicated := s.Replicas > 0
	n.background.Go(func() { n.tend(s, replicated) })
	return err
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
	for _, lines := range [][]string{findings.Obstacles, findings.Resets} {
		for i, line := range lines {
			lines[i] = control.Printable(line)
		}
	}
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
	_, old, _ := n.seeds.named(as)
	return as, checkTakeover(as, old, parent.program)
}

// freeze fills in a new seed from a running container.
func (n *node) freeze(ctx context.Context, parent *parent, s *seed) error {
	pages, err := n.engine.NewStore()
	if err != nil {
		return err
	}
	s.onFree(pages.Close)
	if s.frozen, err = n.capturer.Prepare(ctx, &parent.Parent, pages); err != nil {
		return err
	}
	s.onFree(s.frozen.Close)

	d := s.frozen.Descriptor
	s.descriptor, s.lenders, s.blueprint, s.program = d, make([]*seed, len(d.Layers)), parent.blueprint, parent.program
	if s.encoded, err = d.Encode(); err != nil {
		return err
	}
	if s.base, err = resume.Base(d); err != nil {
		return err
	}
	layers := []engine.Layer{{Store: pages, Source: s.frozen, Held: n.module != nil}}
	for i := 1; i < len(d.Layers); i++ {
		layers = append(layers, s.borrow(i, s.ancestor))
	}
	if s.memory = engine.NewMemory(d, layers); s.ancestor != nil {
		s.memory.WorkingSet.Inherit(&s.ancestor.memory.WorkingSet)
	}
	return nil
}
