package main

import (
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

// engineCosts holds the samples of a seed's first child to read its heap, and of
// the next, which finds the pages in the store.
type engineCosts struct {
	first, cached []sample
	seedBytes     int64
}

func (m *machine) compareEngines(w io.Writer) error {
	var user, kernel engineCosts
	for range m.runs {
		if err := m.measureEngine("user", &user); err != nil {
			return err
		}
		if err := m.measureEngine("kernel", &kernel); err != nil {
			return err
		}
	}
	table := tabwriter.NewWriter(w, 0, 1, 2, ' ', 0)
	fmt.Fprintln(table, "measure\tuser\tkernel\tratio\ttarget")
	row := func(name string, user, kernel []sample) {
		u, k := median(user, sample.perFault), median(kernel, sample.perFault)
		fmt.Fprintf(table, "%s (of %d)\t%v\t%v\t%.2f\t%s\n", name, kernel[0].faults(), u, k, float64(k)/float64(u), verdict("0.5", 2*k <= u))
	}
	row("a fault, first reader", user.first, kernel.first)
	row("a fault, cached", user.cached, kernel.cached)
	share := func(c engineCosts) float64 { return 100 * float64(c.seedBytes) / float64(m.runs*m.heap<<20) }
	fmt.Fprintf(table, "a seed adds to an idle parent\t%.1f%%\t%.1f%%\t\t%s\n", share(user), share(kernel), verdict("2%", share(kernel) < 2))
	return table.Flush()
}

func verdict(target string, met bool) string {
	if met {
		return target
	}
	return target + " MISSED"
}

func (m *machine) measureEngine(engine string, costs *engineCosts) error {
	return m.withDaemon([]string{"--engine", engine}, func() error {
		return m.withParent(func(id string) error {
			if err := m.warmUp(id); err != nil {
				return err
			}
			before, err := settledMemory()
			if err != nil {
				return err
			}
			ref, err := m.prepare(id)
			if err != nil {
				return err
			}
			after, err := settledMemory()
			costs.seedBytes += after - before

			for _, samples := range []*[]sample{&costs.first, &costs.cached} {
				var s sample
				if err == nil {
					s, err = m.sample(ref, "scatter")
				}
				*samples = append(*samples, s)
			}
			return err
		})
	})
}

// warmUp leaves out of a seed's cost what the daemon pays once: its own code, its
// threads and its heap.
func (m *machine) warmUp(id string) error {
	ref, err := m.prepare(id)
	if err == nil {
		_, err = m.Runm("seed", "reclaim", ref)
	}
	if err != nil {
		return err
	}
	return testbed.Await(func() error {
		seeds, err := m.Runm("seed", "list", "--format", "json")
		if err == nil && seeds != "[]" {
			return errors.New("the first seed is still there")
		}
		return err
	})
}

// settledMemory waits until the kernel has freed what has ended.
func settledMemory() (used int64, err error) {
	const noise = 64 << 10
	for last := int64(0); err == nil; last = used {
		time.Sleep(500 * time.Millisecond)
		if used, _, err = testbed.UsedMemory(); last != 0 && last-used < noise {
			break
		}
	}
	return used, err
}
