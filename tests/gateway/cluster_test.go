package gateway

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

func shortLease() []string { return []string{"--lease", testbed.Scale(4 * time.Second).String()} }

func TestClusterSharesRecordsAndOneSeed(t *testing.T) {
	all, etcd := newCluster(t, 3, testbed.EtcdOptions{TLS: true, Auth: true})
	f := all[0].deploy("probe.py", nil)
	everywhere := func() (answers []answer) {
		var calls []<-chan reply
		for _, g := range all {
			calls = append(calls, later(func() reply { return g.invoke(f, "") }))
		}
		for _, call := range calls {
			answers = append(answers, (<-call).Answer())
		}
		return answers
	}
	coldStarts := func() (count int) {
		for _, g := range all {
			count += strings.Count(g.Stderr(), "seed is prepared")
		}
		return count
	}

	first := everywhere()
	wantSame(t, "the parents", []string{first[1].Born, first[2].Born}, []string{first[0].Born, first[0].Born})
	wantSame(t, "cold starts", coldStarts(), 1)

	all[2].do("PUT", "/v2/fns/"+f.id, `{"config": {"VERSION": "2"}}`).OK(nil)
	awaitCount(t, "gateways with the update", len(all), func() (count int) {
		for _, a := range everywhere() {
			count += len(a.Version)
		}
		return count
	})

	// Calls need no etcd.
	must(t, etcd.Stop())
	everywhere()
	listing := later(func() reply { return all[1].do("GET", "/v2/apps", "") })
	late := newGateway(t, etcd.Flags()...) // Nor does a start.
	(<-listing).Fails(503, "etcd is down")
	must(t, etcd.Start())
	must(t, all[0].AwaitPeers(late.node))
	late.invoke(f, "").OK(nil)
	must(t, testbed.Await(func() error { return all[1].Call("DELETE", "/v2/apps/"+f.app, "", nil) }))
	for _, g := range all {
		g.awaitSeeds(0)
	}
}

func TestCallGoesToTheLeastLoadedNodeAndOfThoseToOneWithThePages(t *testing.T) {
	all, _ := newCluster(t, 3, testbed.EtcdOptions{})
	origin, entry := all[0], all[1]
	f := origin.deploy("probe.py", nil)
	origin.invoke(f, "").OK(nil)
	origin.awaitContainers(0)
	// What the entry has heard of the others' load may be a moment old.
	must(t, testbed.Await(func() error {
		f = origin.deploy("probe.py", nil)
		origin.invoke(f, "").OK(nil)
		if on := entry.invoke(f, "").OK(nil).Node(); on != origin.node.Name {
			return fmt.Errorf("an idle cluster ran the call on %s, and the pages are on %s", on, origin.node.Name)
		}
		return nil
	}))

	var running []<-chan reply
	for i := range 6 {
		running = append(running, entry.hold(f, fmt.Sprint(i)))
	}
	calls := map[string]int{}
	for i, call := range running {
		f.release(fmt.Sprint(i))
		calls[(<-call).OK(nil).Node()]++
	}
	for _, g := range all {
		if n := calls[g.node.Name]; n < 1 || n > 3 {
			t.Errorf("six calls at once were spread as %v", calls)
		}
	}
}

func TestWorkflowForksAcrossNodes(t *testing.T) {
	all, _ := newCluster(t, 2, testbed.EtcdOptions{}, "--lease", "1h")
	g := all[0]
	f := g.deploy("steps.py", nil)
	g.define(f, `steps: {load: {fn: FN}, part: {after: [load], count: 2, elsewhere: true}, again: {after: [part], count: 2, elsewhere: true}, total: {fn: FN, after: [part]}}`).OK(nil)
	sent, _, err := g.node.Traffic()
	must(t, err)
	g.run(f, "").Is(`{"total": ` + sumOfParts + `, "again": [["load", "part0", "again0"], ["load", "part1", "again1"]]}`)
	now, _, err := g.node.Traffic()
	if must(t, err); now-sent < 100_000*8 {
		t.Errorf("only %d bytes left the first step's node", now-sent)
	}
	g.awaitSeeds(1)
	g.do("DELETE", "/v2/apps/"+f.app, "")
	g.awaitSeeds(0)
	all[1].awaitSeeds(0)
}

func TestCallOnADeadNodeRunsElsewhereOnlyIfItHadNotStarted(t *testing.T) {
	all, _ := newCluster(t, 2, testbed.EtcdOptions{}, append(shortLease(), "--concurrency", "1")...)
	entry, doomed := all[0], all[1]
	f := entry.deploy("probe.py", object{"timeout": 300})
	here, there := entry.hold(f, "here"), entry.hold(f, "there")
	doomed.awaitContainers(1)

	// Each node has no room, and so gets one of these to queue.
	waiting := []<-chan reply{later(func() reply { return entry.invoke(f, "hold a") }), later(func() reply { return entry.invoke(f, "hold b") })}
	f.release("a")
	f.release("b")
	must(t, doomed.node.Crash())

	(<-there).Fails(502, doomed.node.Name+" was lost during the call", "not run again")
	entry.awaitLog("a call could not start")
	f.release("here")
	for _, call := range append(waiting, here) {
		wantSame(t, "the node", (<-call).OK(nil).Node(), entry.node.Name)
	}
	wantSame(t, "runs", []int{f.runs("here"), f.runs("there"), f.runs("a"), f.runs("b")}, []int{1, 1, 1, 1})
}

func TestFunctionOutlivesTheNodeOfItsSeed(t *testing.T) {
	all, _ := newCluster(t, 2, testbed.EtcdOptions{}, shortLease()...)
	doomed, survivor := all[0], all[1]
	f := doomed.deploy("probe.py", nil)
	born := doomed.invoke(f, "").Answer().Born
	wantSame(t, "the parent", survivor.invoke(f, "").Answer().Born, born)

	must(t, doomed.node.Crash())
	r := survivor.invoke(f, "")
	if r.Answer().Born == born || r.Node() != survivor.node.Name {
		t.Errorf("the call ran on %s, from the seed of %s", r.Node(), r.Answer().Born)
	}
}

// The daemon that then starts by itself has no key, and serves no other node.
func TestFunctionOutlivesTheDaemonOfItsSeed(t *testing.T) {
	all, _ := newCluster(t, 2, testbed.EtcdOptions{})
	origin, entry := all[0], all[1]
	f := origin.deploy("probe.py", nil)
	born := origin.invoke(f, "").Answer().Born
	origin.awaitContainers(0)

	must(t, origin.node.StopDaemon())
	running := origin.hold(f, "call")
	// The idle node comes first, and can't reach the new seed.
	second := origin.invoke(f, "").Answer()
	f.release("call")
	wantSame(t, "the parents", []string{(<-running).Answer().Born, entry.invoke(f, "").Answer().Born}, []string{second.Born, second.Born})
	if second.Born == born {
		t.Error("the seed has outlived its daemon")
	}
}

func TestCallsGoToTheSeedIfNoDaemonListens(t *testing.T) {
	etcd := newEtcd(t, testbed.EtcdOptions{})
	key, err := cluster.Key()
	must(t, err)
	unreachable := func() *gateway {
		n := newNode(t)
		must(t, n.StartDaemon(key, "--listen", ""))
		return serve(t, n, etcd.Flags()...)
	}
	g, other := unreachable(), unreachable()
	must(t, g.AwaitPeers(other.node))
	f := g.deploy("steps.py", nil)
	g.define(f, `steps: {load: {fn: FN}, hold: {after: [load]}}`).OK(nil)
	running := later(func() reply { return g.run(f, "") })
	f.awaitHeld("step")

	g.define(f, `steps: {load: {fn: FN}, input: {after: [load]}}`).OK(nil)
	g.run(f, "1").Is("1")
	g.awaitLog("a call could not start")
	f.release("step")
	(<-running).OK(nil)
}

func TestNodeThatCannotMakeASeedAgainLeavesThatToAnother(t *testing.T) {
	all, _ := newCluster(t, 2, testbed.EtcdOptions{})
	origin, entry := all[0], all[1]
	f := origin.deploy("probe.py", nil)
	origin.invoke(f, "").OK(nil)
	origin.awaitContainers(0)

	must(t, origin.node.StopDaemon())
	must(t, os.MkdirAll(filepath.Join(origin.node.Socket(), "full"), 0o700)) // No daemon can start.
	wantSame(t, "the node", entry.invoke(f, "").OK(nil).Node(), entry.node.Name)
}

func TestStoppingGatewayFinishesTheCallsOfOthers(t *testing.T) {
	all, _ := newCluster(t, 2, testbed.EtcdOptions{})
	leaving, entry := all[0], all[1]
	f := leaving.deploy("probe.py", nil)
	born := leaving.invoke(f, "").Answer().Born
	leaving.awaitContainers(0)
	// What the entry has heard of the other's load may be a moment old.
	var running []<-chan reply
	for there := []string(nil); len(there) == 0; {
		running = append(running, entry.hold(f, fmt.Sprint(len(running))))
		var err error
		there, err = leaving.node.Containers()
		must(t, err)
	}

	must(t, leaving.Signal(unix.SIGTERM))
	must(t, testbed.Await(func() error {
		if entry.invoke(f, "").Answer().Born == born {
			return fmt.Errorf("calls still fork from the seed of %s", leaving.node.Name)
		}
		return nil
	}))
	for i, call := range running {
		f.release(fmt.Sprint(i))
		(<-call).OK(nil)
	}
	must(t, leaving.Succeed())
	leaving.awaitSeeds(0)
}
