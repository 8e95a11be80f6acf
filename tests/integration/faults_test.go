package integration

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

// A round is one fan-out, and what has been done to it.
type round struct {
	*testing.T
	*rand.Rand
	etcd     *etcd
	ref      string
	nodes    []*node
	origin   *node
	replicas []*node

	// crashed nodes have no children any more. Others can't count on those that are lost.
	crashed, lost []*node
	// soon are the repairs that come within any child's patience, and last those after its end.
	soon, last []func()
}

// A fault strikes during a round.
var faults = []struct {
	name   string
	strike func(*round)
}{
	{"the origin dies", func(r *round) { r.crash(r.origin) }},
	{"a middle node dies", func(r *round) { r.crash(r.middle()) }},
	{"etcd's leader dies", func(r *round) {
		must(r.T, r.etcd.KillLeader())
		r.last = append(r.last, func() { must(r.T, r.etcd.Start()) })
	}},
	{"a partition heals", func(r *round) {
		var sides [2][]*testbed.Node
		for i, at := range r.Perm(len(r.nodes)) {
			sides[i%2] = append(sides[i%2], r.nodes[at].Node)
		}
		must(r.T, cluster.Partition(sides[0], sides[1]))
		r.soon = append(r.soon, func() { must(r.T, cluster.Heal()) })
	}},
	{"5% loss", func(r *round) { r.impair(r.any(), testbed.Faults{Loss: 0.05}) }},
	{"20 ms of delay", func(r *round) { r.impair(r.any(), testbed.Faults{Delay: 10 * time.Millisecond}) }},
	{"damaged bytes", func(r *round) { r.impair(r.any(), testbed.Faults{Damage: 0.002}) }},
	{"a peer hangs", func(r *round) {
		n := r.any()
		resume, err := n.Hang()
		must(r.T, err)
		r.Cleanup(resume)
		r.lost, r.last = append(r.lost, n), append(r.last, resume)
	}},
	{"a peer stops in mid-page", func(r *round) {
		n := r.any()
		r.impair(n, testbed.Faults{StallAfter: 1 + r.Int64N(mib)})
		r.lost = append(r.lost, n)
	}},
	{"a full cache", func(*round) {}}, // The nodes have been started with one.
	{"a daemon is killed", func(r *round) {
		n := r.any()
		n.KillDaemon()
		r.soon = append(r.soon, func() { n.StartDaemon() })
	}},
}

// middle returns a node that others read from.
func (r *round) middle() *node {
	for _, n := range without(r.nodes, r.origin) {
		if slices.Contains(r.crashed, n) || slices.Contains(r.lost, n) {
			continue
		}
		for _, seed := range n.LocalSeeds() {
			if i := slices.IndexFunc(r.nodes, func(n *node) bool { return n.Addr == seed.Source }); i > 0 {
				return r.nodes[i]
			}
		}
	}
	return r.nodes[1]
}

// any prefers the nodes that others depend on.
func (r *round) any() *node { return []*node{r.origin, r.middle()}[r.IntN(2)] }

func (r *round) crash(n *node) {
	n.Crash()
	r.crashed, r.lost = append(r.crashed, n), append(r.lost, n)
}

func (r *round) impair(n *node, f testbed.Faults) {
	f.Seed = r.Uint64()
	must(r.T, n.Impair(f))
	r.last = append(r.last, func() { must(r.T, n.Repair()) })
}

// spared reports whether the children of a node must live.
func (r *round) spared(n *node) bool {
	return !slices.Contains(r.lost, n) && len(without(append(r.replicas, r.origin), r.lost...)) > 0
}

// Each child checks every page of its heap. It may be killed, with a reason, only if
// no keeper can be reached. Round N has the fault N modulo their number.
func TestFaultsNeverGiveAWrongByte(t *testing.T) {
	first, last := numbers(t, "RUNM_TEST_ROUNDS", fmt.Sprint("1-", len(faults)))
	e := newEtcd(t, testbed.EtcdOptions{})
	for number := first; number <= last; number++ {
		fault := faults[number%uint64(len(faults))]
		t.Run(fmt.Sprint(number, " ", fault.name), func(t *testing.T) {
			nothingLeft := snapshot(t)
			t.Run("", func(t *testing.T) {
				r := &round{T: t, Rand: rand.New(rand.NewPCG(number, 0)), etcd: e}
				r.run(number, fault.name == "a full cache", fault.strike)
			})
			if t.Failed() {
				t.Logf("replay it with: make test-faults RUNM_TEST_ROUNDS=%d", number)
			} else if !strings.HasPrefix(fault.name, "etcd") { // That has started a new member.
				nothingLeft()
			}
		})
	}
}

func (r *round) run(number uint64, full bool, strike func(*round)) {
	size, flags := 4, []string{"--pool-size", "0", "--etcd-prefix", fmt.Sprint("/round", number), "--patience", testbed.Scale(5 * time.Second).String()}
	if full {
		size, flags = 40, append(flags, "--cache-size", "16MiB")
	}
	b := heapBundle(r.T, size)
	r.nodes = r.etcd.Nodes(r.T, 6, flags...)
	r.origin = r.nodes[0]
	replicas, parent := r.IntN(3), r.origin.Warm(b)
	r.ref = r.origin.Prepare(parent.ID, "--name", "web", "--replicas", fmt.Sprint(replicas))
	r.replicas = r.origin.AwaitReplicas(r.ref, replicas, r.nodes)
	eventually(r.T, func() error { // A new node learns of them from etcd, once the origin has gone.
		if listed := strings.Count(r.origin.Runm("seed", "list", "-f", "json").OK(), `"whole":true`); listed != replicas+1 {
			return fmt.Errorf("%d keepers are listed", listed)
		}
		return nil
	})

	// Some children are running, and the others start as the fault strikes.
	children := make(map[*node]*container)
	early := 2 + r.IntN(4)
	for i, n := range r.nodes[1:] {
		if children[n] = n.Fork(r.ref, b); i < early {
			children[n].Do("check 1 0 1")
		}
	}
	var first, rest []*node
	if first, rest = r.nodes[1:], nil; r.IntN(2) == 0 {
		first, rest = rest, first
	}
	ask := func(nodes []*node) {
		for _, n := range nodes {
			_ = children[n].Process.Send(cmp.Or([]string{"fork 1", "", ""}[r.IntN(3)], "check 1")) // It may have died.
		}
	}
	ask(first)
	strike(r)
	ask(rest)
	if len(r.soon) > 0 {
		time.Sleep(time.Duration(r.IntN(1000)) * time.Millisecond)
	}
	for _, repair := range r.soon {
		repair()
	}

	for _, n := range without(r.nodes[1:], r.lost...) {
		r.judge(n, children[n], slices.Index(r.nodes, n) <= early)
	}
	for _, repair := range r.last {
		repair()
	}
	for _, n := range without(r.lost, append(r.crashed, r.origin)...) {
		r.judge(n, children[n], false)
	}
	r.leavesNothing(children)
}

// judge waits for a child's answer. One that was not yet running when its own daemon
// was killed may have failed to start.
func (r *round) judge(n *node, child *container, ran bool) {
	answer, err := child.Process.ReadLine()
	if err == nil && answer == "ok" {
		return
	}
	if !errors.Is(err, io.EOF) {
		r.Fatalf("the child on %s said %q (%v): %s", n.Name, answer, err, child.Stderr())
	}
	code, reason := child.Wait(), child.Stderr()
	switch {
	case !ran && strings.Contains(reason, "daemon has died"):
	case r.spared(n):
		r.Errorf("the child on %s ended with %d, though a keeper could be reached: %s", n.Name, code, reason)
	case !strings.Contains(reason, "could not be fetched") && !strings.Contains(reason, "cannot fork"):
		r.Errorf("the child on %s ended with %d, and no reason: %s", n.Name, code, reason)
	}
}

// leavesNothing ends the seed and its children, and waits until no node has any of it.
func (r *round) leavesNothing(children map[*node]*container) {
	alive := without(r.nodes, r.crashed...)
	for _, n := range without(alive, r.origin) {
		n.Runm("delete", "--force", children[n].ID).OK()
	}
	if len(without(append(r.replicas, r.origin), r.crashed...)) == 0 {
		return // The copies stay until the seed would have expired.
	}
	eventually(r.T, func() error {
		_, err := alive[r.IntN(len(alive))].Node.Runm("seed", "reclaim", r.ref)
		return err
	})
	for _, n := range alive {
		n.AwaitNoSeeds()
	}
}

// numbers reads a range from the environment.
func numbers(t *testing.T, variable, fallback string) (first, last uint64) {
	from, to, _ := strings.Cut(cmp.Or(os.Getenv(variable), fallback), "-")
	_, firstErr := fmt.Sscan(from, &first)
	_, lastErr := fmt.Sscan(cmp.Or(to, from), &last)
	if firstErr != nil || lastErr != nil || first > last {
		t.Fatalf("%s must be N, or FIRST-LAST", variable)
	}
	return first, last
}
