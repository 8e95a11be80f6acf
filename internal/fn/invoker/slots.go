package invoker

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/runm-project/runm/internal/fn/call"
)

// slots admits calls in the order in which they came. Each takes its memory, or a
// least share of all memory, so one count bounds both their memory and their number.
type slots struct {
	memory, concurrency int64
	patience            time.Duration

	// free counts in MiB times concurrency, so that the least share is whole.
	free  *semaphore.Weighted
	calls atomic.Int64
}

func newSlots(c Config) *slots {
	s := &slots{memory: c.Memory, concurrency: int64(c.Concurrency), patience: c.QueueTimeout}
	s.free = semaphore.NewWeighted(s.memory * s.concurrency)
	return s
}

func (s *slots) take(ctx context.Context, f call.Function) (free func(), _ error) {
	if f.Memory > s.memory {
		return nil, call.OnNode.Errorf(http.StatusBadRequest,
			"Requested CPU/Memory cannot be allocated: %s asks for %d MiB, and the node's --memory is %d MiB", f.Name, f.Memory, s.memory)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, s.patience, call.Errorf(http.StatusServiceUnavailable,
		"Timed out - server too busy: the call waited for %v; try again, or raise --concurrency or --queue-timeout", s.patience))
	defer cancel()

	share := max(f.Memory*s.concurrency, s.memory)
	s.calls.Add(1)
	if s.free.Acquire(ctx, share) != nil {
		s.calls.Add(-1)
		return nil, context.Cause(ctx)
	}
	return func() {
		s.calls.Add(-1)
		s.free.Release(share)
	}, nil
}
