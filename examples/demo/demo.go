package main

import (
	_ "embed" // for the service
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

const (
	children = 100
	shards   = 1024 // as in search.py
	narrated = 3    // children whose commands are shown
)

//go:embed search.py
var service []byte

// A demo is what the steps hand on to each other.
type demo struct {
	narrator
	cluster       *testbed.Cluster
	first, second *testbed.Node
	parent        *testbed.Process
	running       []*testbed.Process // the children's pipes

	coldStart, prepareTime, fastFork time.Duration
	forkTimes                        []time.Duration
	seed                             testbed.Seed // as the second node has it
	used                             testbed.Footprint
}

// run leaves the cleaning up to the test bed.
func run(bin string) error {
	cluster, err := testbed.NewCluster(bin)
	if err != nil {
		return err
	}
	d := &demo{cluster: cluster}
	for _, step := range []func() error{d.startNodes, d.warmUp, d.prepare, d.fork, d.weigh, d.forkFast} {
		if err := step(); err != nil {
			return err
		}
	}
	d.summarize()
	return nil
}

func (d *demo) startNodes() error {
	d.step("Start two nodes. Each has its own daemon, directory and network; they share only a key.")
	for _, node := range []**testbed.Node{&d.first, &d.second} {
		n, err := d.cluster.StartNode()
		if err != nil {
			return err
		}
		d.show(n, "daemon", "--listen", n.Addr, "--key-file", "cluster.key")
		*node = n
	}
	return nil
}

func (d *demo) warmUp() error {
	d.step("Start a Python container cold. It builds a search index of 1 GiB with NumPy.")
	bundle, err := testbed.NewPythonBundle(service)
	if err != nil {
		return err
	}
	d.bundle = bundle.Dir
	args := []string{"run", "--bundle", d.bundle, "parent"}
	d.show(d.first, args...)
	if d.parent, err = d.first.Start(d.first.Command(args...), "0"); err != nil {
		return err
	}
	if err := d.parent.Expect("ready"); err != nil {
		return err
	}
	answer, err := d.parent.ReadLine()
	if err != nil {
		return err
	}
	d.coldStart = time.Since(d.parent.Started)
	d.say("shard 0: %s, after %s", answer, duration(d.coldStart))
	return nil
}

func (d *demo) prepare() error {
	d.step("Make a seed of it. The parent runs on.")
	args := []string{"checkpoint", "--remote-prepare", "parent"}
	d.show(d.first, args...)
	start := time.Now()
	ref, err := d.first.Runm(args...)
	if err != nil {
		return err
	}
	d.ref, d.prepareTime = ref, time.Since(start)
	seed, err := d.first.Inspect(ref)
	if err != nil {
		return err
	}
	d.say("printed $REF after %s: a descriptor of %s, for %s of memory",
		duration(d.prepareTime), size(seed.DescriptorBytes), size(seed.MemoryBytes))
	return nil
}

func (d *demo) fork() error {
	d.step("Fork %d children on the other node. Each searches another shard, whose pages cross TCP on demand.", children)
	for i := range children {
		if err := d.forkOne(i); err != nil {
			return err
		}
	}
	d.say("... and %d more. All %d gave the answer that the parent gives.", children-narrated, children)
	return nil
}

// forkOne leaves a child running, once it has given the right answer.
func (d *demo) forkOne(i int) error {
	shard := strconv.Itoa(i * shards / children)
	want, err := d.parent.Ask(shard)
	if err != nil {
		return err
	}
	args := []string{"run", "--detach", "--fork-from", d.ref, "--bundle", d.bundle, fmt.Sprint("child", i+1)}
	if i < narrated {
		d.show(d.second, args...)
	}
	child, err := d.second.Start(d.second.Command(args...), shard)
	if err != nil {
		return err
	}
	d.running = append(d.running, child)
	if err := child.Expect(want); err != nil {
		return err
	}
	took := time.Since(child.Started)
	d.forkTimes = append(d.forkTimes, took)
	if i < narrated {
		d.say("shard %s: %s, after %s", shard, want, duration(took))
	}
	return child.Succeed()
}

// weigh measures the second node while all the children live.
func (d *demo) weigh() (err error) {
	if d.seed, err = d.second.Inspect(d.ref); err != nil {
		return err
	}
	d.used, err = d.second.Footprint(d.ref)
	return err
}

func (d *demo) forkFast() error {
	d.step("Do it again by the fast path: one command, and each child lives for one search of shard 0.")
	want, err := d.parent.Ask("0")
	if err != nil {
		return err
	}
	args := []string{"fork", "--count", strconv.Itoa(children), "--parallel", "1", "--bundle", d.bundle, d.ref}
	d.show(d.second, args...)
	start := time.Now()
	out, err := d.second.Runm(args...)
	if err != nil {
		return err
	}
	took := time.Since(start)
	if out+"\n" != strings.Repeat(want+"\n", children) {
		return fmt.Errorf("want %d times %q, got:\n%s", children, want, out)
	}
	d.fastFork = took / children
	d.say("%d right answers in %s", children, duration(took))
	return nil
}

func (d *demo) summarize() {
	median := slices.Sorted(slices.Values(d.forkTimes))[children/2]
	line := func(what, figure, note string, args ...any) {
		fmt.Printf("  %-38s %9s   %s\n", what, figure, fmt.Sprintf(note, args...))
	}
	faster := func(took time.Duration) float64 { return float64(d.coldStart) / float64(took) }

	fmt.Println("\nTime")
	line("cold start", duration(d.coldStart), "to the first answer")
	line("fork on another node, the first", duration(d.forkTimes[0]), "to the first answer: %.0f× faster", faster(d.forkTimes[0]))
	line("fork on another node, the median", duration(median), "to the first answer: %.0f× faster", faster(median))
	line("fork by the fast path, each", duration(d.fastFork), "from start to exit: %.0f× faster", faster(d.fastFork))
	fmt.Println("Memory")
	line(fmt.Sprintf("%d cold starts would need", children), size(children*d.seed.MemoryBytes), "%s each", size(d.seed.MemoryBytes))
	line(fmt.Sprintf("%d live children used", children), size(d.used.Total()), "store %s, children %s, daemon %s, page tables %s",
		size(d.used.Store), size(d.used.Children), size(d.used.Daemon), size(d.used.PageTables))
	line("fetched from the first node", size(d.seed.FetchedBytes), "%.0f%% of the seed", 100*float64(d.seed.FetchedBytes)/float64(d.seed.MemoryBytes))
}
