package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/registry"
	"github.com/runm-project/runm/internal/seal"
)

type name struct{ Scope, Name string }

// sealContext keeps a sealed ref from being moved to another name.
func (as name) sealContext() string { return as.Scope + "/" + as.Name }

func parseName(word, scope string) (name, error) {
	as := name{cmp.Or(ref.Trim(scope), control.DefaultScope), ref.Trim(word)}
	if err := ref.CheckName(as.Name); err != nil {
		return name{}, err
	}
	if err := ref.CheckName(as.Scope); err != nil {
		return name{}, fmt.Errorf("scope: %w", err)
	}
	return as, nil
}

// checkTakeover says why a container can't take a name from its seed, which may be nil.
func checkTakeover(as name, old *seed, program string) error {
	if old != nil && !old.copied && old.whyGone() == nil && old.program != program {
		return fmt.Errorf("the name %s belongs to a seed of another image or command; reclaim that, or choose another name", as.Name)
	}
	return nil
}

// label gives a seed a name on this node, and takes it from any other. That can
// fail only for a name that the seed's own parent has chosen.
func (t *seedTable) label(s *seed, as name, own bool) error {
	if as.Name == "" {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.live[t.names[as].ID]
	if err := checkTakeover(as, old, s.program); own && err != nil {
		return err
	}
	_ = s.change(func() { s.Name = as })
	if old != nil && old != s {
		_ = old.change(func() { old.Name = name{} })
	}
	t.names[as] = s.ref
	return nil
}

// unlabel takes away a name that has passed to another node's seed.
func (t *seedTable) unlabel(s *seed) {
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = s.change(func() {
		if t.names[s.Name].ID == s.ref.ID {
			delete(t.names, s.Name)
		}
		s.Name = name{}
	})
}

// named returns what a name means on this node, and that seed unless it is freed.
func (t *seedTable) named(as name) (r ref.Ref, s *seed, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r, ok = t.names[as]
	return r, t.live[r.ID], ok
}

// resolve turns what a user gave into a ref that may be dialled.
func (n *node) resolve(ctx context.Context, given control.Seed) (ref.Ref, error) {
	if ref.Is(given.Word) {
		r, err := ref.Parse(given.Word)
		// A seed that is here may have been signed with a key that is retired.
		if s := n.seeds.byID(r.ID); err == nil && (s == nil || s.ref != r) {
			err = r.Verify(n.cluster)
		}
		return r, err
	}
	as, err := parseName(given.Word, given.Scope)
	if err != nil {
		return ref.Ref{}, fmt.Errorf("%w, and no name either: %w", ref.ErrMalformed, err)
	}
	r, s, known := n.seeds.named(as)
	where := "this node"
	if n.registry != nil && !given.Here {
		record, err := n.registry.Resolve(ctx, as.Scope, as.Name)
		switch {
		case err == nil:
			return n.unseal(as, record.Sealed)
		case errors.Is(err, registry.ErrNoName): // A seed that is gone can still say why.
			where, known = "the cluster", known && (s == nil || s.whyGone() != nil)
		case !known:
			return r, fmt.Errorf("look up the name: %w; a ref works without etcd", err)
		}
	}
	if !known {
		return r, fmt.Errorf("%w: %s has no such name in scope %s; see `runm seed list`, or give a ref", ref.ErrUnknown, where, as.Scope)
	}
	return r, nil
}

func (n *node) unseal(as name, sealed []byte) (ref.Ref, error) {
	word, _, err := seal.Unseal(n.cluster, sealed, as.sealContext())
	if err != nil {
		return ref.Ref{}, fmt.Errorf("the name's record in etcd: %w", err)
	}
	return ref.Parse(string(word))
}

// publish names a new seed, in the cluster if there is one. A container's image is
// known only by its files on one machine, so a name that it has chosen never
// replaces another node's, and is then this node's alone.
func (n *node) publish(ctx context.Context, s *seed, as name, own bool) error {
	if as.Name != "" && n.registry != nil {
		record := registry.Name{
			Scope: as.Scope, Name: as.Name, Seed: s.ref.ID, Program: s.program,
			Sealed: seal.Seal(n.cluster, []byte(s.ref.Secret()), as.sealContext()),
		}
		claim, err := n.registry.Publish(ctx, record, own)
		if err != nil && !own {
			return fmt.Errorf("publish the name %s: %w; a seed with no name needs no etcd", as.Name, err)
		}
		if err != nil {
			n.log.Warn("a name is known only on this node", "seed", s.ref.ID, "name", as.Name, "error", err)
			claim = registry.Claim{Name: record}
		}
		_ = s.change(func() { s.Claim, s.OwnName = &claim, own })
	}
	return n.seeds.label(s, as, own)
}

// keepName renews a seed's name in the cluster, under the present key.
func (n *node) keepName(ctx context.Context, s *seed) {
	var claim *registry.Claim
	var own bool
	s.update(func() {
		if s.gone == nil && s.keeps() {
			claim, own = s.Claim, s.OwnName
		}
	})
	if claim == nil || n.registry == nil || !n.registry.Up() {
		return
	}
	next, as := *claim, name{claim.Scope, claim.Name.Name}
	if _, byFirst, _ := seal.Unseal(n.cluster, claim.Sealed, as.sealContext()); !byFirst {
		next.Sealed = seal.Seal(n.cluster, []byte(s.ref.Secret()), as.sealContext())
	}
	next, current, err := n.registry.Keep(ctx, next)
	_ = s.change(func() {
		if s.Claim == claim {
			s.Claim = &next
		}
	})
	switch {
	case err != nil:
		n.log.Debug("a name was not renewed", "seed", s.ref.ID, "error", err)
	case current && s.copied:
		_ = n.seeds.label(s, as, false)
	case !current && !own:
		n.seeds.unlabel(s)
	}
}

// dropName takes the name of a seed that is gone out of the cluster, unless it lives
// on at another keeper. Should that fail, its lease runs out.
func (n *node) dropName(s *seed) {
	var claim *registry.Claim
	s.update(func() {
		if s.gone != nil && (isEnd(s.gone) || len(n.liveKeepers(s)) == 0) {
			claim, s.Claim = s.Claim, nil
		}
	})
	if claim != nil && n.registry != nil && n.registry.Up() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = n.registry.Withdraw(ctx, *claim)
	}
}
