package main

import (
	"fmt"
	"log"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

// recorders is how many of a seed's first children record its working set.
const recorders = 2

// settled samples a way once its first children have recorded the working set.
func settled(runs int, sample sampler) (samples []float64, _ error) {
	for range recorders + runs {
		x, err := sample()
		if err != nil {
			return nil, err
		}
		samples = append(samples, x)
	}
	return samples[recorders:], nil
}

// growth times a prepare and a start as one thing grows tenfold, and tenfold again. Each
// start is compared with that of the smallest. A spare would hide the cost.
func (b *bench) growth(unit string, least int, of func(int) workload) (rows []row, _ error) {
	var first []float64
	for size := least; size <= 100*least; size *= 10 {
		err := b.scoped(func(b *bench) error {
			seed, err := b.seedOn((*bench).spareless, of(size))
			if err != nil {
				return err
			}
			starts, err := settled(b.runs, seed.locally().timer(b, seed.parent, startUp))
			if err != nil {
				return err
			}
			if first == nil {
				first = starts
			}
			rows = append(rows, alone(fmt.Sprint("prepare with ", size, " ", unit), "ms", millis(seed.took)),
				versus("  start-up", starts, fmt.Sprint(least, " ", unit), first).at(size))
			return nil
		})
		if err != nil {
			return rows, err
		}
	}
	return rows, nil
}

func (b *bench) heapGrowth() ([]row, error) {
	const least = 100
	// The parent and the store each have all of it.
	if info, err := testbed.ReadCounters("/proc/meminfo"); err != nil || info["MemAvailable"] < 205*least*mib {
		log.Printf("left out: it needs %d MiB of free memory", 205*least)
		return nil, err
	}
	rows, err := b.growth("MiB", least, func(size int) workload { return touch(size, 0, 0, 1) })
	if err == nil {
		rows[len(rows)-1] = rows[len(rows)-1].slowerByAtMost(1.5)
	}
	return rows, err
}

func (b *bench) mappingGrowth() ([]row, error) {
	return b.growth("mappings", 100, func(count int) workload { return touch(1, 0, count, 1) })
}

func (b *bench) threadGrowth() ([]row, error) {
	return b.growth("threads", 2, func(count int) workload { return touch(1, 0, 0, count) })
}

// crowd fills a node with idle children of hello, and times a start as their number grows.
func (b *bench) crowd() (rows []row, _ error) {
	seed, err := b.seedOn((*bench).spareless, python("hello", 0))
	if err != nil {
		return nil, err
	}
	fork := seed.locally()
	first, err := settled(b.runs, fork.timer(b, seed.parent, startUp))
	if err != nil {
		return nil, err
	}
	settle()
	before, _, err := testbed.UsedMemory()
	if err != nil {
		return nil, err
	}
	alive := 0
	for _, count := range []int{20, 200, 2000} {
		for ; alive < count; alive++ {
			if _, err := fork.take(b, newCall()); err != nil {
				return rows, fmt.Errorf("child %d: %w", alive+1, err)
			}
		}
		starts, err := settled(b.heavyRuns, fork.timer(b, seed.parent, startUp))
		if err != nil {
			return rows, err
		}
		rows = append(rows, versus(fmt.Sprintf("start-up beside %d children", count), starts, "beside none", first).at(count))
	}
	settle()
	after, _, err := testbed.UsedMemory()
	return append(rows, alone("  each idle child, with the kernel's part", "MiB", mebibytes(after-before)/float64(alive)).under(1)), err
}

// A setup is how a seed is made and forked. The zero value has every optimisation on but
// spares, which would hide the others.
type setup struct {
	flags  []string
	off    string // for $RUNM_WITHOUT
	edits  []func(*specs.Spec)
	remote bool
	eager  bool
}

// ablation gives each optimisation's gain, to the end of a call, where it is meant to help.
func (b *bench) ablation() (rows []row, _ error) {
	// The lean way does not know this field, whose value here changes nothing.
	notLean := func(s *specs.Spec) { s.Linux.Personality = &specs.LinuxPersonality{Domain: specs.PerLinux} }
	for _, c := range []struct {
		name string
		workload
		without setup
	}{
		{"the pool", python("hello", 0), setup{flags: []string{"--pool-size", "0"}}},
		{"the lean way", python("hello", 0), setup{edits: []func(*specs.Spec){notLean}}},
		{"working sets", python("json", 0), setup{off: "working-sets"}},
		{"working sets, on a new node", python("json", 0), setup{off: "working-sets", remote: true}},
		{"windows", touch(256, 10, 0, 1), setup{off: "windows"}},
		{"paging on demand, on a new node", touch(256, 10, 0, 1), setup{eager: true, remote: true}},
	} {
		with, err := b.timeWith(c.workload, setup{remote: c.without.remote})
		if err != nil {
			return rows, err
		}
		without, err := b.timeWith(c.workload, c.without)
		if err != nil {
			return rows, fmt.Errorf("without %s: %w", c.name, err)
		}
		rows = append(rows, versus(c.workload.name+" with "+c.name, with, "without", without))
	}
	return rows, nil
}

func (b *bench) timeWith(w workload, s setup) (samples []float64, _ error) {
	newRuntime := func(b *bench) (runtime, error) { return b.runmWithout("spares,"+s.off, s.flags...) }
	err := b.scoped(func(b *bench) error {
		seed, err := b.seedOn(newRuntime, w, s.edits...)
		if err != nil {
			return err
		}
		fork := seed.locally()
		if s.remote {
			fork = seed.onNewNode(newRuntime, libmitosis.ForkOptions{Eager: s.eager})
		}
		if _, err = settled(0, seed.locally().timer(b, seed.parent, endToEnd)); err == nil {
			samples, err = settled((b.runs+1)/2, fork.timer(b, seed.parent, endToEnd))
		}
		return err
	})
	return samples, err
}
