package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/runm-project/runm/internal/testbed"
)

// fetchedShare counts what a new node pulls for a child that reads 1% of the
// heap, in one run of pages, each time from another place.
func (b *bench) fetchedShare() ([]row, error) {
	seed, err := b.seed(bigHeap)
	if err != nil {
		return nil, err
	}
	var shares, fetched []float64
	for i := range b.heavyRuns {
		length := bigHeap.bytes / 100
		request := readRequest((bigHeap.bytes-length)/(b.heavyRuns+1)*(i+1), length)
		err := b.scoped(func(b *bench) error {
			other, err := b.runm()
			if err != nil {
				return err
			}
			if _, err := seed.firstOutput(other, request); err != nil {
				return err
			}
			settle() // What is still being fetched ahead counts too.
			info, err := other.node.Inspect(seed.ref)
			if err == nil && info.FetchedBytes < int64(length) {
				return fmt.Errorf("the child read %d bytes, but its node reports %d fetched", length, info.FetchedBytes)
			}
			shares = append(shares, 100*float64(info.FetchedBytes)/float64(info.MemoryBytes))
			fetched = append(fetched, mebibytes(info.FetchedBytes))
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return []row{
		alone("fetched to read 1% of 1 GiB, of the seed", "%", shares...).under(5),
		alone("  in bytes", "MiB", fetched...),
	}, nil
}

const liveChildren = 100

var sharedHeap = workload{name: "256 MiB heap", bytes: 256 * mib}

// sharedMemory weighs a node with live children that have each read the whole
// heap. The growth of /proc/meminfo checks the sum, on an otherwise idle machine.
func (b *bench) sharedMemory() ([]row, error) {
	settle()
	before, err := testbed.ReadCounters("/proc/meminfo")
	if err != nil {
		return nil, err
	}
	seed, err := b.seed(sharedHeap)
	if err != nil {
		return nil, err
	}
	request := readRequest(0, sharedHeap.bytes)
	want, err := seed.Ask(request)
	if err := errors.Join(err, finish(seed.Process)); err != nil {
		return nil, err
	}
	for range liveChildren {
		if err := b.liveChild(seed, request, want); err != nil {
			return nil, err
		}
	}

	settle()
	used, err := seed.node.Footprint(seed.ref)
	if err != nil {
		return nil, err
	}
	if used.Store < int64(sharedHeap.bytes) {
		return nil, fmt.Errorf("the store holds the whole heap, but reports %d bytes", used.Store)
	}
	after, err := testbed.ReadCounters("/proc/meminfo")
	if err != nil {
		return nil, err
	}
	growth := func(counters ...string) (sum float64) {
		for _, name := range counters {
			sum += mebibytes(after[name] - before[name])
		}
		return sum
	}
	copies := float64(used.Total()) / float64(sharedHeap.bytes)
	return []row{
		alone(fmt.Sprintf("memory of %d children that read 256 MiB", liveChildren), "copies", copies).under(2),
		alone("  in bytes", "MiB", mebibytes(used.Total())),
		alone("  the store", "MiB", mebibytes(used.Store)),
		alone("  the daemon's processes", "MiB", mebibytes(used.Daemon)),
		alone("  the children's own pages", "MiB", mebibytes(used.Children)),
		alone("  page tables", "MiB", mebibytes(used.PageTables)),
		alone("  check: growth of Shmem, AnonPages, PageTables", "MiB", growth("Shmem", "AnonPages", "PageTables")),
		alone("  not counted: growth of slab, stacks, per-CPU", "MiB", growth("Slab", "KernelStack", "Percpu")),
	}, nil
}

// liveChild leaves a child waiting for its next request, with no runm beside it.
func (b *bench) liveChild(seed *origin, request, want string) error {
	child, err := seed.node.Start(seed.command(slices.Concat(seed.args, []string{"--detach", newID()})...), request)
	if err != nil {
		return err
	}
	b.onClose(func() error { child.Close(); return nil })
	if err := child.Succeed(); err != nil {
		return err
	}
	return child.Expect(want)
}

func mebibytes(n int64) float64 { return float64(n) / mib }
