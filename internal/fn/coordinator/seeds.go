package coordinator

import (
	"context"
	"maps"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/cluster"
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

// longLivedSeed returns the cluster's one seed of a function. That may have expired,
// unless it is the doubted one, which its owner is asked for again.
func (c *Coordinator) longLivedSeed(ctx context.Context, f call.Function, doubted *Seed) (*Seed, error) {
	c.mu.Lock()
	known := c.seeds[f.Revision]
	c.mu.Unlock()
	var last *cluster.Peer
	if known != nil && !known.origin.lost() {
		if known != doubted {
			return known, nil
		}
		last = known.origin.peer
	}

	owner := c.ownerOf(ctx, f, last, "")
	ref, err := owner.Seed(ctx, f)
	for try := 0; err != nil && blameOf(err) != call.OnCall && owner.peer != nil && ctx.Err() == nil && try < maxSeedLosses; try++ {
		c.Log.Warn("a seed could not be had", "function", f.Name, "node", owner.name, "error", err)
		owner = c.ownerOf(ctx, f, nil, owner.id)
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
	// An owner that has left etcd and come back is a new Peer, with the same seed.
	if known = c.seeds[f.Revision]; known == nil || known.ref != ref || known.origin.peer != owner.peer {
		c.seeds[f.Revision] = newSeed(ref, owner)
	}
	return c.seeds[f.Revision], nil
}

// ownerOf returns the node that has a function's seed, or is to make it, but never the
// unfit one. Without etcd that is the last owner, or with nil this node.
func (c *Coordinator) ownerOf(ctx context.Context, f call.Function, last *cluster.Peer, unfit string) node {
	if c.Cluster == nil {
		return c.nodeOf(nil)
	}
	owner, err := c.Cluster.Claim(ctx, f.Revision, unfit)
	if err != nil && ctx.Err() == nil {
		owner = last
		c.Log.Warn("a seed could not be claimed, so the cluster may get a second", "function", f.Name, "error", err)
	}
	return c.nodeOf(owner)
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

// Keep renews a short-lived seed until ctx ends, and then reclaims it, all in the
// background. A node keeps its pages for as long as its descendants need them.
func (c *Coordinator) Keep(ctx context.Context, s *Seed) { c.Local.Keep(ctx, s.ref, c.Lease) }
