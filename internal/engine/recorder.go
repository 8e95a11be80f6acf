package engine

import (
	"context"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// Recorder adds a child's faults to its seed's working set.
//
// A write to a page that is mapped already never reaches the engine, and a
// process's page tables are gone by the time that its end is known. So they
// are sampled while it runs. A write that is missed only costs time.
type Recorder struct {
	set    *WorkingSet
	origin uint64
	full   bool
	fresh  chan struct{} // tells the sampler of a fault
}

const (
	firstSample = 500 * time.Microsecond
	lastSample  = 250 * time.Millisecond

	// Runs of pages closer than this are sampled by one read.
	sampleGap = 256 << 10
)

// Record returns a recorder for one process. Its sampler joins workers until ctx ends.
func (w *WorkingSet) Record(ctx context.Context, workers *sync.WaitGroup, process Process) *Recorder {
	r := &Recorder{set: w, origin: process.Origin, fresh: make(chan struct{}, 1)}
	pagemap, err := procfs.Process(process.Stub.Pid).Pagemap()
	if err != nil { // The stub has died, as its driver is about to learn.
		return r
	}
	workers.Go(func() {
		defer pagemap.Close()
		r.sampleUntil(ctx.Done(), pagemap)
	})
	return r
}

// Full reports whether the working set has no more room.
func (r *Recorder) Full() bool { return r.full }

// Fault notes the addresses that a fault has mapped. One goroutine calls it, and Full.
func (r *Recorder) Fault(window span.Span) {
	if r.full || window.Len() > NearWindow {
		return
	}
	r.full = !r.set.Touch(window.Plus(r.origin))
	select {
	case r.fresh <- struct{}{}:
	default:
	}
}

// sampleUntil samples soon after a fault, and then ever more rarely.
func (r *Recorder) sampleUntil(done <-chan struct{}, pagemap *procfs.Pagemap) {
	var due <-chan time.Time
	var pause time.Duration
	for {
		select {
		case <-done:
			return
		case <-r.fresh:
			if due == nil || pause > firstSample {
				pause, due = firstSample, time.After(firstSample)
			}
		case <-due:
			if r.sample(pagemap) != nil { // The address space has ended.
				return
			}
			if pause, due = 2*pause, nil; pause < lastSample {
				due = time.After(pause)
			}
		}
	}
}

func (r *Recorder) sample(pagemap *procfs.Pagemap) error {
	read, _ := r.set.Pages()
	var clusters span.Set
	for _, run := range read.Within(descriptor.AddressSpace.Plus(r.origin)) {
		run = run.Minus(r.origin)
		if last := len(clusters) - 1; last >= 0 && run.Start-clusters[last].End < sampleGap {
			run.Start = clusters[last].End
		}
		clusters.Add(run)
	}
	for _, cluster := range clusters {
		written, err := pagemap.Find(cluster, procfs.Page.Written)
		if err != nil {
			return err
		}
		r.set.Write(written.Plus(r.origin))
	}
	return nil
}
