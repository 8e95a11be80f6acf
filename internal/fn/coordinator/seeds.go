package coordinator

import (
	"context"
	"maps"

	"github.com/runm-project/runm/internal/fn/call"
)

// Seed is a seed, and where its pages are.
type Seed struct {
	ref    string
	origin node
	// holders are the ids of its origin, and of the nodes that this gateway has had
	// fork from it. They are under the coordinator's lock.
	holders map[string]bool
}

func newSeed(ref string, origin node) *Seed {
	return &Seed{ref: ref, origin: origin, holders: map[string]bool{origin.id: true}}
}

// longLivedSeed returns the cluster's one seed of a function, which may have expired.
func (c *Coordinator) longLivedSeed(ctx context.Context, f call.Function) (*Seed, error) {
	c.mu.Lock()
	known := c.seeds[f.Revision]
	c.mu.Unlock()
	if known != nil && !known.origin.lost() {
		return known, nil
	}

	owner := c.ownerOf(ctx, f)
	ref, err := owner.Seed(ctx, f)
	for try := 0; err != nil && blameOf(err) == call.OnLink && try < maxSeedLosses; try++ {
		owner = c.ownerOf(ctx, f) // The last is now known to be lost.
		ref, err = owner.Seed(ctx, f)
	}
	if err != nil {
		if c.Cluster != nil && owner.peer == nil && ctx.Err() == nil {
			c.Cluster.Release(f.Revision) // Another node may do better.
		}
		return nil, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if known = c.seeds[f.Revision]; known == nil || known.ref != ref {
		c.seeds[f.Revision] = newSeed(ref, owner)
	}
	return c.seeds[f.Revision], nil
}

// ownerOf returns the node that has a function's seed, or is to make it.
func (c *Coordinator) ownerOf(ctx context.Context, f call.Function) node {
	if c.Cluster == nil {
		return c.nodeOf(nil)
	}
	owner, err := c.Cluster.Claim(ctx, f.Revision)
	if err != nil && ctx.Err() == nil {
		c.Log.Warn("this node makes a seed of its own", "function", f.Name, "error", err)
	}
	return c.nodeOf(owner)
}

func (c *Coordinator) forget(f call.Function, seed *Seed) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.seeds[f.Revision] == seed {
		delete(c.seeds, f.Revision)
	}
}

// Retire frees this node's seeds of obsolete revisions, as far as they are not in use.
func (c *Coordinator) Retire(obsolete func(revision string) bool) {
	c.mu.Lock()
	maps.DeleteFunc(c.seeds, func(revision string, _ *Seed) bool { return obsolete(revision) })
	c.mu.Unlock()
	for _, revision := range c.Local.Retire(obsolete) {
		if c.Cluster != nil {
			c.Cluster.Release(revision)
		}
	}
}

// Renew keeps a short-lived seed for another Lease.
func (c *Coordinator) Renew(ctx context.Context, s *Seed) error { return c.Local.Renew(ctx, s.ref) }

// Reclaim frees a short-lived seed.
func (c *Coordinator) Reclaim(s *Seed) { c.Local.Reclaim(s.ref) }
