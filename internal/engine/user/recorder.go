package user

import (
	"time"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// recorder adds a child's faults to its seed's working set.
//
// A write to a page that is mapped already never reaches the engine, and a
// process's page tables are gone by the time that its end is known. So they
// are sampled while it runs. A write that is missed only costs time.
type recorder struct {
	set    *engine.WorkingSet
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

func (c *child) record(process engine.Process) *recorder {
	r := &recorder{set: &c.memory.WorkingSet, origin: process.Origin, fresh: make(chan struct{}, 1)}
	pagemap, err := procfs.Process(process.Stub.Pid).Pagemap()
	if err != nil { // The stub has died, as its driver is about to learn.
		return r
	}
	c.workers.Go(func() {
		defer pagemap.Close()
		r.sampleUntil(c.ctx.Done(), pagemap)
	})
	return r
}

func (r *recorder) fault(window span.Span) {
	if r.full || window.Len() > engine.NearWindow {
		return
	}
	r.full = !r.set.Touch(window.Plus(r.origin))
	select {
	case r.fresh <- struct{}{}:
	default:
	}
}

// sampleUntil samples soon after a fault, and then ever more rarely.
func (r *recorder) sampleUntil(done <-chan struct{}, pagemap *procfs.Pagemap) {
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

func (r *recorder) sample(pagemap *procfs.Pagemap) error {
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
