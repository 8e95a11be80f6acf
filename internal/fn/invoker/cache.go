package invoker

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"time"
)

// cache is Fn's own way, for functions that are not forked: a container starts cold,
// takes one call after another, and is kept until it has been idle for its timeout.
type cache struct {
	*deployment
	// handoff passes a container to the call that has waited longest.
	handoff chan *container
	// starting has a slot for each processor: more cold starts would slow them all.
	starting chan struct{}

	mu   sync.Mutex
	idle []*keptContainer // The last is taken first, so that the others can expire.
}

type keptContainer struct {
	*container
	expiry *time.Timer
}

func newCache(d *deployment) *cache {
	return &cache{deployment: d, handoff: make(chan *container), starting: make(chan struct{}, runtime.NumCPU())}
}

// get returns an idle container, or else starts one, and returns whichever is free first.
func (k *cache) get(ctx context.Context) (*container, error) {
	starting, started := k.starting, make(chan error, 1)
	for {
		if c := k.pop(); c != nil {
			return c, nil
		}
		select {
		case c := <-k.handoff:
			return c, nil
		case starting <- struct{}{}:
			starting = nil
			k.add(started)
		case err := <-started:
			if err != nil {
				return nil, err
			}
			starting = k.starting // Another call may have taken it.
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// add starts a container in the background.
func (k *cache) add(started chan<- error) {
	d := k.use(k.function)
	k.background.Go(func() {
		defer d.release()
		c, err := d.startCold()
		if err == nil {
			k.put(c)
		}
		<-k.starting
		started <- err
	})
}

func (k *cache) put(c *container) {
	select {
	case k.handoff <- c:
		return
	default:
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.idle = append(k.idle, &keptContainer{c, time.AfterFunc(k.function.IdleTimeout, func() {
		c.kill()
		k.mu.Lock()
		defer k.mu.Unlock()
		k.idle = slices.DeleteFunc(k.idle, func(kept *keptContainer) bool { return kept.container == c })
	})})
}

// pop returns nil if none is idle.
func (k *cache) pop() *container {
	k.mu.Lock()
	defer k.mu.Unlock()
	for len(k.idle) > 0 {
		kept := k.idle[len(k.idle)-1]
		k.idle = k.idle[:len(k.idle)-1]
		select {
		case <-kept.ended:
		default:
			if kept.expiry.Stop() {
				return kept.container
			}
		}
	}
	return nil
}

func (k *cache) empty() {
	for c := k.pop(); c != nil; c = k.pop() {
		c.kill()
	}
}
