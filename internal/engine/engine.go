// Package engine is what all memory engines share: the interface by which a
// node gives a child its memory, a seed's pages on this node, and the policy
// of what to map ahead. It imports descriptor, ledger, procfs, span, store and stub.
package engine

import (
	"context"
	"os"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/stub"
)

// Engine serves children's page faults.
type Engine interface {
	// Name is the engine's name in a child's state.
	Name() string

	// NewStore returns an empty store of the kind that the engine's children map.
	NewStore() (*store.Store, error)

	// CacheIn returns the cache of such a store, given its Handle.
	CacheIn(handle *os.File) (store.Cache, error)

	// Map makes each stub map its regions, private and backed by memory, and
	// serves faults in them, there and in whatever it forks. If a page can't
	// be had, the fault stays unanswered and fail is called, which must kill
	// the child.
	Map(ctx context.Context, processes []Process, memory *Memory, fail func(error)) (Child, error)

	// Count says what a seed's children have cost on this node.
	Count(memory *Memory) Counters

	// Inherit reads what this engine had in the last daemon.
	Inherit(estate *ledger.Estate) (Heir, error)

	// Close frees the engine. Every child must have been closed.
	Close()
}

// Heir takes over the last daemon's children.
type Heir interface {
	// Child returns the one that had a token. It is left alone until serve is called.
	Child(token uint64, memory *Memory, fail func(error)) (_ Child, serve func(), _ error)
}

// Counters are the totals of one seed on one node.
type Counters struct {
	// CacheHits are the faults that did not wait for a page to reach the store.
	Faults, CacheHits uint64
	StoreBytes        uint64
}

// Process is a stub that is to become one of a child's processes.
type Process struct {
	Stub *stub.Process
	// Origin is where its address space begins in the seed.
	Origin  uint64
	Regions []Region
}

// PlanRegions maps the regions from a file that has the pages of the seed's store.
func (process Process) PlanRegions(p *stub.Program, file stub.Var) {
	for _, r := range process.Regions {
		flags := unix.MAP_PRIVATE | unix.MAP_FIXED_NOREPLACE
		if r.NoReserve {
			flags |= unix.MAP_NORESERVE
		}
		p.Call("map the seed's memory", unix.SYS_MMAP, r.Start, r.Len(), r.Prot, flags, file, process.Origin+r.Start)
	}
}

// Region is a range of addresses that is paged from a seed.
type Region struct {
	span.Span
	Prot      int
	NoReserve bool
}

// Child is the memory of one child.
type Child interface {
	// Prefetch maps the seed's working set. The program must not run yet.
	Prefetch(ctx context.Context) error

	// Layout returns which addresses of a process still stand for pages of the
	// seed, wherever it has not written. The process is also the only one of
	// the child's that has mapped the page at mark, as anonymous memory.
	Layout(pid int, mark uint64) (Layout, error)

	// Token is what the next daemon's Heir knows the child by.
	Token() uint64

	// Close ends the service. Every process of the child must have ended:
	// one that had not might read zeros.
	Close()
}
