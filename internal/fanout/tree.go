// Package fanout chooses which node reads a seed from which, so that the first
// keeper sends it to only a few. It is plain data, and imports nothing of runm's.
package fanout

import (
	"cmp"
	"slices"
)

const (
	// rootArity is how many nodes read from the keeper, and arity from any other.
	rootArity = 2
	arity     = 3

	// MaxSources is how many of its ancestors a node is told of.
	MaxSources = 3
)

// Tree is the nodes that hold one seed, as a keeper sees them. A node reads only
// from one of a lower rank, so even out-of-date answers make no cycle. The zero
// value is empty.
type Tree[ID comparable] struct {
	root    member
	members map[ID]*member
}

type member struct {
	addr   string // empty if it serves nobody
	rank   uint64
	parent *member
	// Only the nodes that serve count against the arity, so there is always room.
	relays, leaves int
}

func (m *member) depth() (d int) {
	for ; m.parent != nil; m = m.parent {
		d++
	}
	return d
}

func (m *member) hang(from *member, count int) {
	if m.parent = from; m.addr == "" {
		from.leaves += count
	} else {
		from.relays += count
	}
}

// Place adds a node, unless it is there as it says, and returns the addresses of
// its nearest ancestors. There are none if it reads from the keeper.
func (t *Tree[ID]) Place(id ID, addr string, rank uint64) (sources []string) {
	m := t.members[id]
	if m == nil || m.addr != addr || m.rank != rank {
		t.Remove(id)
		if m = (&member{addr: addr, rank: rank}); t.members == nil {
			t.members = make(map[ID]*member)
		}
		m.hang(t.choose(m), 1)
		t.members[id] = m
	}
	for a := m.parent; a != &t.root && len(sources) < MaxSources; a = a.parent {
		sources = append(sources, a.addr)
	}
	return sources
}

// choose returns the best parent for m: the shallowest with room, or else the least busy.
func (t *Tree[ID]) choose(m *member) *member {
	if m.addr != "" && t.root.relays < rootArity {
		return &t.root
	}
	cost := func(p *member) [3]uint64 {
		crowd := max(0, p.relays-arity+1)
		if m.addr == "" {
			crowd = p.relays + p.leaves
		}
		return [3]uint64{uint64(crowd), uint64(p.depth()), p.rank}
	}
	best, least := &t.root, [3]uint64{}
	for _, p := range t.members {
		if p.addr == "" || p.rank >= m.rank {
			continue
		}
		if c := cost(p); best == &t.root || slices.Compare(c[:], least[:]) < 0 {
			best, least = p, c
		}
	}
	return best
}

// Remove takes a node out, and finds its children other parents.
func (t *Tree[ID]) Remove(id ID) {
	gone := t.members[id]
	if gone == nil {
		return
	}
	delete(t.members, id)
	gone.hang(gone.parent, -1)
	var orphans []*member
	for _, m := range t.members {
		if m.parent == gone {
			orphans = append(orphans, m)
		}
	}
	slices.SortFunc(orphans, func(a, b *member) int { return cmp.Compare(a.rank, b.rank) })
	for _, m := range orphans {
		m.hang(t.choose(m), 1)
	}
}

// RemoveAt removes the node that serves at addr.
func (t *Tree[ID]) RemoveAt(addr string) {
	for id, m := range t.members {
		if m.addr == addr {
			t.Remove(id)
		}
	}
}
