package main

import (
	"cmp"
	"errors"
	"fmt"
	goruntime "runtime"
	"slices"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

const memoryInterval = 250 * time.Millisecond

// A timeline is one replay of a spike. Each point is seconds from its start, and a value.
type timeline struct {
	Start   start        `json:"start"`
	Spike   int          `json:"spike"`
	Latency [][2]float64 `json:"latencyMillis"` // of each call, from when it was due
	Memory  [][2]float64 `json:"memoryMiB"`     // the last is of the idle gateway
}

// spikes replays each spike against one of spike.py's functions, forked and from a
// keep-alive cache.
func (b *bench) spikes(work string) ([]row, error) {
	busiest := 0
	for _, s := range b.trace {
		busiest = max(busiest, slices.Max(s))
	}
	scale := b.peak * float64(goruntime.NumCPU()) * b.minute.Seconds() / float64(busiest)

	var timelines []timeline
	latencies, idle := make(map[start][]float64), make(map[start][]float64)
	for i, s := range b.trace {
		for _, how := range []start{fromCache, byFork} {
			line := timeline{Start: how, Spike: i}
			if err := b.scoped(func(b *bench) error { return b.replay(work, s.arrivals(scale, b.minute), &line) }); err != nil {
				return nil, err
			}
			for _, call := range line.Latency {
				latencies[how] = append(latencies[how], call[1])
			}
			timelines, idle[how] = append(timelines, line), append(idle[how], line.Memory[len(line.Memory)-1][1])
		}
	}

	all := versus("spikes, "+work+": calls", latencies[byFork], "cache", latencies[fromCache])
	all.Timelines = timelines
	tail := versus("spikes, "+work+": their p99", []float64{all.Runm.P99}, "cache", []float64{all.Peer.P99})
	memory := versus("spikes, "+work+": idle memory", idle[byFork][:1], "cache", idle[fromCache][:1])
	memory.Unit = "MiB"
	return []row{all, tail.fasterBy(20), memory.atMostShare(0.03)}, nil
}

// replay begins with a warm function: a seed, or a container in the cache.
func (b *bench) replay(work string, arrivals []time.Duration, line *timeline) error {
	// Only forks need a daemon, which starts by itself, and so counts towards their memory.
	node, err := b.cluster.AddNode()
	if err != nil {
		return err
	}
	b.onClose(node.Close)
	g, err := b.gateway(node, "--queue-timeout", "5m", "--memory", "1TiB")
	if err != nil {
		return err
	}
	_, fn, err := deploy(g, "spike.py", line.Start, 512, map[string]string{"WORK": work})
	if err != nil {
		return err
	}
	invoke := func(token int) error {
		var result struct {
			Echo  int
			Right bool
		}
		if err := g.Call("POST", "/invoke/"+fn, token, &result); err != nil || result.Echo != token || !result.Right {
			return cmp.Or(err, errWrongAnswer)
		}
		return nil
	}
	settle()
	before, _, err := testbed.UsedMemory()
	if err := errors.Join(err, invoke(-1)); err != nil {
		return err
	}
	settle()

	began := time.Now()
	noteMemory := func() error {
		used, _, err := testbed.UsedMemory()
		line.Memory = append(line.Memory, [2]float64{time.Since(began).Seconds(), float64(used-before) / mib})
		return err
	}
	played := make(chan error, 1)
	go func() { played <- line.play(began, arrivals, invoke) }()
	for {
		select {
		case <-time.After(memoryInterval):
			err = cmp.Or(err, noteMemory())
		case failed := <-played:
			settle()
			time.Sleep(time.Second) // The kernel frees namespaces in the background.
			return errors.Join(failed, err, noteMemory())
		}
	}
}

// play sends each call when it is due, whether or not the last has been answered.
func (line *timeline) play(began time.Time, arrivals []time.Duration, invoke func(int) error) error {
	var calls sync.WaitGroup
	errs := make([]error, len(arrivals))
	line.Latency = make([][2]float64, len(arrivals))
	for i, due := range arrivals {
		time.Sleep(due - time.Since(began))
		calls.Go(func() {
			errs[i] = invoke(i)
			line.Latency[i] = [2]float64{due.Seconds(), millis(time.Since(began) - due)}
		})
	}
	calls.Wait()
	if err := cmp.Or(errs...); err != nil {
		return fmt.Errorf("by %s: %w", line.Start, err)
	}
	return nil
}
