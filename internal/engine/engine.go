// Package engine is what all memory engines share: the interface by which a
// node gives a child its memory, a seed's pages on this node, and the policy
// of what to map ahead. It imports descriptor, store, stub and span.
package engine

import (
	"context"

	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

// Engine serves children's page faults.
type Engine interface {
	// Name is the engine's name in a child's state.
	Name() string

	// Map makes each stub map its regions, private and backed by memory, and
	// serves faults in them, there and in whatever it forks. If a page can't
	// be had, the fault stays unanswered and fail is called, which must kill
	// the child.
	Map(ctx context.Context, processes []Process, memory *Memory, fail func(error)) (Child, error)
}

// Process is a stub that is to become one of a child's processes.
type Process struct {
	Stub *stub.Process
	// Origin is where its address space begins in the seed.
	Origin  uint64
	Regions []Region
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
	// seed, wherever it has not written. The process is the only one of the
	// child's that has mapped the page at mark, as anonymous memory.
	Layout(mark uint64) (Layout, error)

	// Close ends the service. Every process of the child must have ended:
	// one that had not would read zeros.
	Close()
}
