package workflow

import (
	"context"
	"time"

	"github.com/runm-project/runm/internal/fn/coordinator"
)

const renewalsPerLease = 4

// tree is the short-lived seeds of one run. Each has a short time to live, which the
// tree renews. So if the gateway dies they expire by themselves, as does one whose
// ref never reached it, and the tree need not be stored.
type tree struct {
	coordinator *coordinator.Coordinator
	life        context.Context
	// reclaim frees all the seeds, in the background. A node keeps the pages of one
	// for as long as its descendants need them.
	reclaim context.CancelFunc
}

func newTree(ctx context.Context, c *coordinator.Coordinator) *tree {
	t := &tree{coordinator: c}
	t.life, t.reclaim = context.WithCancel(ctx)
	return t
}

func (t *tree) add(seed *coordinator.Seed) {
	go func() {
		defer t.coordinator.Reclaim(seed)
		for {
			select {
			case <-t.life.Done():
				return
			case <-time.After(t.coordinator.Lease / renewalsPerLease):
				_ = t.coordinator.Renew(t.life, seed) // If it has gone, the step that needs it says so.
			}
		}
	}()
}
