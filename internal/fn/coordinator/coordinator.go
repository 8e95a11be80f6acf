// Package coordinator finds a seed and a node for each call, and tries again for as
// long as the call has not started. Of the gateway it imports call, cluster and invoker.
package coordinator

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/cluster"
	"github.com/runm-project/runm/internal/fn/invoker"
)

// maxSeedLosses is how many seeds in a row may go before a call can fork from one.
const maxSeedLosses = 3

// Config is a coordinator's settings.
type Config struct {
	Name    string
	Local   *invoker.Invoker
	Cluster *cluster.Cluster // nil on one machine
	// Queue is how many calls may wait, beyond those that the nodes can run.
	Queue int
	// Lease is how long a short-lived seed lasts without a renewal.
	Lease time.Duration
	Log   *slog.Logger
}

// Coordinator places this gateway's calls.
type Coordinator struct {
	Config

	mu       sync.Mutex
	admitted int
	placed   map[string]int   // calls under way, by their node's id
	seeds    map[string]*Seed // long-lived ones, by revision
}

// New returns a coordinator.
func New(config Config) *Coordinator {
	return &Coordinator{Config: config, placed: make(map[string]int), seeds: make(map[string]*Seed)}
}

// Job is a call.
type Job struct {
	Function call.Function
	Request  call.Message
	// From, if set, is forked in place of the function's long-lived seed.
	From *Seed
	// Elsewhere keeps the call off the node that made From.
	Elsewhere bool
	// Keep lets the function make a short-lived seed of itself.
	Keep bool
}

// Outcome is what a Job has left. After an error it has only the id, and perhaps the node.
type Outcome struct {
	ID, Node string
	Response call.Message
	// Seed is nil unless the job was to Keep one, and its function did.
	Seed *Seed
}

// Admit counts a call, or a run of a workflow, until done, unless the queue is full.
func (c *Coordinator) Admit() (done func(), _ error) {
	limit := c.Capacity() + c.Queue
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.admitted >= limit {
		return nil, call.Errorf(http.StatusServiceUnavailable,
			"Timed out - server too busy: the queue of %d calls is full; try again, or raise --concurrency or --queue", c.Queue)
	}
	c.admitted++
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.admitted--
	}, nil
}

// Run runs a job at most once.
func (c *Coordinator) Run(ctx context.Context, job Job) (Outcome, error) {
	out := Outcome{ID: rand.Text()}
	instance, on, err := c.start(ctx, job)
	if err != nil {
		return out, err
	}
	defer c.unplace(on)
	defer instance.Close()

	job.Request.Header.Set(call.IDHeader, out.ID)
	out.Node = on.name
	if out.Response, err = instance.Call(job.Request); err != nil {
		return out, err
	}
	if ref := out.Response.Header.Get(call.SeedHeader); ref != "" && job.Keep {
		out.Seed = newSeed(ref, on)
	}
	out.Response.Header.Del(call.SeedHeader)
	return out, nil
}

// start tries one node after another, and a new seed if the last has gone.
func (c *Coordinator) start(ctx context.Context, job Job) (_ call.Instance, _ node, err error) {
	launch, seed := call.Launch{Function: job.Function}, job.From
	if job.Keep {
		launch.Lease = c.Lease
	}
	shunned := make(map[string]bool)
	if job.Elsewhere {
		shunned[seed.origin.id] = true
	}
	longLived := job.From == nil && !job.Function.Cached
	if longLived {
		if seed, err = c.longLivedSeed(ctx, job.Function, nil); err != nil {
			return nil, node{}, err
		}
	}
	failure := call.Errorf(http.StatusServiceUnavailable, "it must run elsewhere than its upstream, and no other node is up")

	for losses := 0; losses < maxSeedLosses; {
		on, ok := c.place(seed, shunned)
		if !ok {
			break
		}
		if seed != nil {
			launch.Seed = seed.ref
		}
		instance, err := on.Start(ctx, launch)
		if err == nil {
			return instance, on, nil
		}
		c.unplace(on)
		if failure = cmp.Or(context.Cause(ctx), err); ctx.Err() != nil || blameOf(err) == call.OnCall {
			break
		}

		// A node can't tell a seed that has gone from one that it can't reach. The owner can.
		if longLived {
			if seed, err = c.longLivedSeed(ctx, job.Function, seed); err != nil {
				return nil, node{}, err
			}
			if seed.ref != launch.Seed {
				losses++
				clear(shunned) // Those may have failed only for want of its pages.
				continue
			}
		}
		c.Log.Warn("a call could not start", "function", job.Function.Name, "node", on.name, "error", failure)
		shunned[on.id] = true
	}
	return nil, node{}, failure
}

func blameOf(err error) call.Blame {
	if e, ok := errors.AsType[*call.Error](err); ok {
		return e.Blame
	}
	return call.OnNode
}
