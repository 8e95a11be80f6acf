// Package workflow runs workflows, and keeps the fork tree of each run. Of the
// gateway it imports call, catalog and coordinator.
package workflow

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/catalog"
	"github.com/runm-project/runm/internal/fn/coordinator"
)

// run is one run of a workflow.
type run struct {
	catalog.Plan
	coordinator *coordinator.Coordinator
	input       call.Message
	maxBody     int64

	// tree ends with the run, and takes the run's short-lived seeds along. If the
	// gateway dies they expire by themselves, as does one whose ref never reached
	// it, so the fork tree need not be stored.
	tree context.Context
	// turns keeps a wide fan-out from filling the nodes' queues.
	turns *semaphore.Weighted
	steps map[string]*progress
}

// progress is a step's. Its instances fill it in, and others read it once it is done.
type progress struct {
	done    chan struct{}
	results []json.RawMessage
	seeds   []*coordinator.Seed
	// size is that of the results so far. The last steps share one, as they do the response.
	size *atomic.Int64
}

// Run runs a workflow to its end, or to its first failure, and returns the result
// of its last step as JSON. With several last steps, that is an object of theirs. Neither
// a step nor the client is sent more than maxBody bytes of results.
func Run(ctx context.Context, c *coordinator.Coordinator, plan catalog.Plan, input call.Message, maxBody int64) ([]byte, error) {
	timeout := time.Duration(plan.Timeout) * time.Second
	ctx, cancel := context.WithTimeoutCause(ctx, timeout,
		call.Errorf(http.StatusGatewayTimeout, "Timed out: the workflow did not end within its timeout of %v", timeout))
	defer cancel()

	r := &run{
		Plan: plan, coordinator: c, input: input, maxBody: maxBody, tree: ctx,
		turns: semaphore.NewWeighted(int64(c.Capacity())), steps: make(map[string]*progress),
	}
	var last []string
	var response atomic.Int64
	for name, step := range plan.Steps {
		size := new(atomic.Int64)
		if role := plan.Roles[name]; !role.Forked && !role.Sent {
			last, size = append(last, name), &response
		}
		r.steps[name] = &progress{make(chan struct{}), make([]json.RawMessage, step.Instances()), make([]*coordinator.Seed, step.Instances()), size}
	}
	steps, ctx := errgroup.WithContext(ctx)
	for name := range plan.Steps {
		steps.Go(func() error { return r.step(ctx, name) })
	}
	if err := steps.Wait(); err != nil {
		return nil, err
	}
	if len(last) == 1 {
		return json.Marshal(r.result(last[0]))
	}
	return r.results(last)
}

// step waits for its upstream steps, and then runs all its instances.
func (r *run) step(ctx context.Context, name string) error {
	step := r.Steps[name]
	for _, upstream := range step.After {
		select {
		case <-r.steps[upstream].done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	request, err := r.request(name)
	if err != nil {
		return fmt.Errorf("step %s: %w", name, err)
	}

	instances, running := errgroup.WithContext(ctx)
	for i := 0; i < step.Instances() && r.turns.Acquire(running, 1) == nil; i++ {
		instances.Go(func() error {
			defer r.turns.Release(1)
			err := r.instance(running, name, i, request)
			switch {
			case err == nil:
				return nil
			case step.Count > 0:
				return fmt.Errorf("step %s[%d]: %w", name, i, err)
			}
			return fmt.Errorf("step %s: %w", name, err)
		})
	}
	if err := instances.Wait(); err != nil {
		return err
	}
	if ctx.Err() != nil { // Some may not have begun.
		return context.Cause(ctx)
	}
	close(r.steps[name].done)
	return nil
}

// request returns what all instances of a step are sent: the workflow's input if it
// is a first step, and else the results of those that it is not forked from.
func (r *run) request(name string) (m call.Message, err error) {
	step := r.Steps[name]
	if m = (call.Message{Header: r.input.Header.Clone(), Body: r.input.Body}); len(step.After) > 0 {
		m.Header = http.Header{"Content-Type": {"application/json"}}
		var size int64 // It is known before they are put together.
		for _, sender := range step.Senders() {
			size += r.steps[sender].size.Load()
		}
		if size <= r.maxBody {
			m.Body, err = r.results(step.Senders())
		}
		if max(size, int64(len(m.Body))) > r.maxBody {
			return m, call.Errorf(http.StatusBadGateway, "its upstreams' results are more than %d bytes; fork from the largest, or raise --max-body", r.maxBody)
		}
	}
	m.Header.Set(call.StepHeader, name)
	m.Header.Set(call.CountHeader, strconv.Itoa(step.Instances()))
	switch role := r.Roles[name]; {
	case role.Forked && role.Sent:
		m.Header.Set(call.ResultHeader, "keep,send")
	case role.Forked:
		m.Header.Set(call.ResultHeader, "keep")
	default:
		m.Header.Set(call.ResultHeader, "send")
	}
	return m, err
}

func (r *run) instance(ctx context.Context, name string, index int, request call.Message) error {
	step := r.Steps[name]
	job := coordinator.Job{Function: r.Functions[name], Elsewhere: step.Elsewhere}
	job.Request = call.Message{Header: request.Header.Clone(), Body: request.Body}
	job.Request.Header.Set(call.IndexHeader, strconv.Itoa(index))
	if job.Keep = r.Roles[name].Forked; step.Fork != "" {
		seeds := r.steps[step.Fork].seeds // one for all, or one for each
		job.From = seeds[index%len(seeds)]
	}

	out, err := r.coordinator.Run(ctx, job)
	if err != nil {
		return err
	}
	if job.Keep {
		if out.Seed == nil {
			return call.Errorf(http.StatusBadGateway, "%s made no seed to fork from; write it with a fork-aware FDK, or give the next step fn", job.Function.Name)
		}
		r.coordinator.Keep(r.tree, out.Seed)
	}
	if r.steps[name].size.Add(int64(len(out.Response.Body))) > r.maxBody {
		return call.Errorf(http.StatusBadGateway, "the results add up to more than %d bytes; return less, or raise --max-body", r.maxBody)
	}
	r.steps[name].seeds[index] = out.Seed
	r.steps[name].results[index], err = asJSON(out.Response)
	return err
}

// asJSON makes a string of a result that is other text.
func asJSON(m call.Message) (json.RawMessage, error) {
	switch {
	case len(m.Body) == 0:
		return nil, nil
	case !utf8.Valid(m.Body):
		return nil, call.Errorf(http.StatusBadGateway, "its result is neither JSON nor text; encode it, or fork the next step from this one")
	case json.Valid(m.Body) && strings.Contains(m.Header.Get("Content-Type"), "json"):
		return m.Body, nil
	}
	return json.Marshal(string(m.Body))
}

// result is a step's own, or a list of its instances' if it has a count.
func (r *run) result(name string) any {
	if r.Steps[name].Count > 0 {
		return r.steps[name].results
	}
	return r.steps[name].results[0]
}

func (r *run) results(names []string) ([]byte, error) {
	byName := make(map[string]any)
	for _, name := range names {
		byName[name] = r.result(name)
	}
	return json.Marshal(byName)
}
