package coordinator

import (
	"cmp"
	"slices"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/cluster"
)

// node is where a call can run. This one's id is empty, and its peer nil.
type node struct {
	call.Invoker
	id, name string
	peer     *cluster.Peer
}

func (c *Coordinator) nodeOf(p *cluster.Peer) node {
	if p == nil {
		return node{Invoker: c.Local, name: c.Name}
	}
	return node{Invoker: p, id: p.ID, name: p.Name, peer: p}
}

func (n node) lost() bool { return n.peer != nil && n.peer.Lost() }

// candidate is a node as placement sees it.
type candidate struct {
	node
	calls, capacity int
	hasPages        bool
}

// compareCandidates puts the least loaded first. Of those it prefers one that has the
// seed's pages, and then this one.
func compareCandidates(a, b candidate) int {
	first := func(is bool) int {
		if is {
			return 0
		}
		return 1
	}
	return cmp.Or(
		cmp.Compare(a.calls*b.capacity, b.calls*a.capacity),
		cmp.Compare(first(a.hasPages), first(b.hasPages)),
		cmp.Compare(first(a.id == ""), first(b.id == "")),
	)
}

// candidates returns the nodes that are up. It is called under the lock.
func (c *Coordinator) candidates() []candidate {
	// A call that has just been placed has not reached the invoker yet.
	calls, capacity := c.Local.Load()
	all := []candidate{{node: c.nodeOf(nil), calls: max(calls, c.placed[""]), capacity: capacity}}
	if c.Cluster != nil {
		for _, p := range c.Cluster.Peers() {
			if calls, capacity := p.Load(); capacity > 0 && !p.Lost() {
				all = append(all, candidate{node: c.nodeOf(p), calls: calls + c.placed[p.ID], capacity: capacity})
			}
		}
	}
	return all
}

// Capacity returns how many calls the nodes that are up can run at once.
func (c *Coordinator) Capacity() (total int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.candidates() {
		total += n.capacity
	}
	return total
}

// place picks a node for a call, which counts there until unplace. The seed may be nil.
func (c *Coordinator) place(seed *Seed, shunned map[string]bool) (node, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := slices.DeleteFunc(c.candidates(), func(n candidate) bool { return shunned[n.id] })
	if len(all) == 0 {
		return node{}, false
	}
	for i := range all {
		all[i].hasPages = seed != nil && seed.holders[all[i].id]
	}
	best := slices.MinFunc(all, compareCandidates)
	if c.placed[best.id]++; seed != nil {
		seed.holders[best.id] = true
	}
	return best.node, true
}

func (c *Coordinator) unplace(n node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.placed[n.id]--; c.placed[n.id] == 0 {
		delete(c.placed, n.id)
	}
}
