package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/testbed"
)

func TestClusterSharesNamesAndListsItself(t *testing.T) {
	e := newEtcd(t, testbed.EtcdOptions{TLS: true, Auth: true})
	nodes, b := e.Nodes(t, 3), heapBundle(t, 4)
	a, other, third := nodes[0], nodes[1], nodes[2]
	first := a.Prepare(a.Warm(b).ID, "--name", "web")
	old := other.Fork("web", b)
	old.Do("check 1 0 1")
	other.Runm("fork", "--scope", "other", "web").Fails("the cluster has no such name in scope other")

	eventually(t, func() error {
		var seeds []control.SeedInfo
		third.Runm("seed", "list", "--format", "json").JSON(&seeds)
		if len(seeds) != 1 || len(seeds[0].Holders) != 2 || seeds[0].Holders[1].Children != 1 {
			return fmt.Errorf("the third node lists %+v", seeds)
		}
		return nil
	})
	third.Runm("seed", "list").Lists("web", a.Name+"(origin),"+other.Name+"(cache)")
	third.Runm("node", "list").Lists(a.Addr, other.Addr, third.Name+" *")

	// The name passes to another node's seed at once, and the old child does not notice.
	parent := third.Warm(b)
	parent.Do("fill 2")
	third.Prepare(parent.ID, "--name", "web")
	for _, n := range nodes {
		n.Fork("web", b).Do("check 2")
	}
	old.Do("check 1")
	a.Runm("seed", "reclaim", first).OK()
	other.Fork("web", b).Do("check 2")

	a.Runm("seed", "reclaim", "web").OK()
	other.Runm("fork", "--bundle", b.Dir, "web").Fails("cannot fork from web")
	third.StopDaemon()
	if members := a.Members(); len(members) != 2 {
		t.Errorf("after a stop, the members are %+v", members)
	}

	wrong := filepath.Join(t.TempDir(), "password")
	must(t, os.WriteFile(wrong, []byte("wrong"), 0o600))
	key, _ := cluster.Key()
	third.Runm(slices.Concat([]string{"daemon", "--key-file", key}, e.flags, []string{"--etcd-password-file", wrong})...).Fails("--etcd-user")
}

func TestRefsWorkWhileEtcdIsDown(t *testing.T) {
	e := newEtcd(t, testbed.EtcdOptions{})
	nodes, b := e.Nodes(t, 3), heapBundle(t, 4)
	origin, knows, fresh := nodes[0], nodes[1], nodes[2]
	parent := origin.Warm(b)
	ref := origin.Prepare(parent.ID, "--name", "web")
	knows.Fork("web", b).Do("check 1")

	must(t, e.Stop())
	publish, list := origin.Start("checkpoint", "--remote-prepare", "--name", "web", parent.ID), origin.Start("seed", "list")
	fresh.Runm("fork", "--bundle", b.Dir, "web").Fails("etcd", "a ref works")
	fresh.Fork(ref, b).Do("check 1")
	knows.Fork("web", b).Do("check 1")
	knows.Fork(origin.Prepare(parent.ID), b).Do("check 1")
	publish.ExpectExit(1)
	if list.ExpectExit(0); !strings.Contains(publish.Stderr(), "etcd") || !strings.Contains(list.Stderr(), "only this node's") {
		t.Errorf("the prepare said %q, and the list %q", publish.Stderr(), list.Stderr())
	}

	must(t, e.Start())
	eventually(t, func() error {
		_, err := fresh.Node.Runm("fork", "--bundle", b.Dir, "web")
		return err
	})
}

func TestOriginOfAFanOutSendsLittle(t *testing.T) {
	nodes := 32
	if racing { // Their handshakes would take longer than a node waits.
		nodes = 8
	}
	origin, b := newNode(t), heapBundle(t, 8)
	ref := origin.Prepare(origin.Warm(b).ID)
	lone := newNode(t)
	lone.Runm("fork", "--bundle", b.Dir, ref).OK()
	need := origin.Sent()
	lone.StopDaemon()

	var all []*node
	for range nodes {
		n := newBareNode(t)
		n.StartDaemon("--pool-size", "0")
		all = append(all, n)
	}
	before := origin.Sent()
	var forks []*process
	for _, n := range all {
		forks = append(forks, n.Start("fork", "--bundle", b.Dir, ref))
	}
	for _, fork := range forks {
		fork.Expect("pid 1 is right")
		fork.ExpectExit(0)
	}
	sent, most := origin.Sent()-before, uint64(0)
	for _, n := range all {
		most = max(most, n.Sent())
	}
	t.Logf("one node needs %d bytes; for %d the origin sent %.2f times that, and no other over %.2f", need, nodes, float64(sent)/float64(need), float64(most)/float64(need))
	if sent > 3*need || most > 4*need {
		t.Fail()
	}
}

func TestChainOfTwentyHopsOutlivesItsAncestors(t *testing.T) {
	const hops, size, stride = 20, 32, 256
	nodes, b := []*node{newNode(t), newNode(t), newNode(t)}, heapBundle(t, size)
	last, lastRef := nodes[0].Warm(b), ""
	for hop := 1; hop <= hops; hop++ {
		from, to := nodes[(hop-1)%3], nodes[hop%3]
		ref := from.Prepare(last.ID)
		if seed := from.AwaitDrained(ref); hop > 1 && seed.StoreBytes+seed.HeldBytes > mib {
			t.Fatalf("the seed of hop %d stores %+v", hop, seed)
		}
		child, sibling := to.Fork(ref, b), to.Fork(ref, b)
		// Neither of these may reach the child.
		last.Do(fmt.Sprintf("fill 99 %d 8", hop*stride+8), fmt.Sprintf("fill 99 %d 8", (hop-1)*stride))
		sibling.Do(fmt.Sprintf("fill 98 %d 8", hop*stride+16))
		child.Do(fmt.Sprintf("fill %d %d 8", hop+1, hop*stride))
		sibling.Finish()
		last.Finish()
		to.Runm("seed", "reclaim", ref).OK()
		last, lastRef = child, ref
	}
	if seed := nodes[hops%3].Details(lastRef); seed.Layers != hops || seed.FetchedBytes > mib {
		t.Errorf("with nearly nothing read: %+v", seed)
	}
	last.Do(fmt.Sprint("check 1 0 ", stride), fmt.Sprint("check 1 ", (hops+1)*stride, " ", size*256-(hops+1)*stride))
	for hop := 1; hop <= hops; hop++ {
		last.Do(fmt.Sprintf("check %d %d 8", hop+1, hop*stride), fmt.Sprintf("check 1 %d %d", hop*stride+8, stride-8))
	}
	last.Finish()
	for _, n := range nodes {
		n.AwaitNoSeeds()
	}
}

func TestReclaimedPagesLastOnlyWhileTheyAreNeeded(t *testing.T) {
	origin, whole, crashed, b := newBareNode(t), newBareNode(t), newBareNode(t), heapBundle(t, 32)
	for _, n := range []*node{origin, whole, crashed} {
		n.StartDaemon("--lease", lease().String())
	}
	parent := origin.Warm(b)

	ref := origin.Prepare(parent.ID)
	child := whole.Fork(ref, b, "--fork-mode", "eager")
	child.Do("check 1 0 1")
	origin.Runm("seed", "reclaim", ref).OK()
	origin.AwaitNoSeeds()
	child.Do("check 1")

	ref = origin.Prepare(parent.ID)
	crashed.Fork(ref, b).Do("check 1 0 1")
	origin.Runm("seed", "reclaim", ref).OK()
	wantSame(t, "seeds at the origin", len(origin.Seeds()), 1)
	crashed.Crash()
	origin.AwaitNoSeeds()
}

func TestCacheEvictsOnlyWhatItCanFetchAgain(t *testing.T) {
	const budget = 16 * mib
	origin, target, b := newNode(t), newBareNode(t), heapBundle(t, 48)
	target.StartDaemon("--cache-size", "16MiB")
	parent := origin.Warm(b)
	ref := origin.Prepare(parent.ID)
	children := []*container{target.Fork(ref, b), target.Fork(ref, b), target.Fork(ref, b)}
	children[0].Do("fill 7 100 100")
	for range 2 {
		children[0].Send("check 1 200 12000")
		children[1].Send("check 1")
		children[2].Send("fork 1")
		for _, child := range children {
			child.Expect("ok")
		}
	}
	children[0].Do("check 7 100 100")
	withinBudget := func(ref string) {
		t.Helper()
		eventually(t, func() error {
			if seed := target.Details(ref); seed.StoreBytes > budget || seed.EvictedBytes == 0 {
				return fmt.Errorf("the node has %+v", seed)
			}
			return nil
		})
	}
	withinBudget(ref)

	// An eager child's pages stay, and so do those of a seed whose origin has gone.
	eager := target.Fork(ref, b, "--fork-mode", "eager")
	eager.Do("check 1 0 1")
	other := newNode(t)
	press := func() {
		ref := other.Prepare(other.Warm(b).ID)
		target.Fork(ref, b).Do("check 1")
		withinBudget(ref)
	}
	press()
	origin.Crash()
	eventually(t, func() error {
		if _, err := target.Node.Runm("seed", "renew", ref); err == nil {
			return fmt.Errorf("%s still answers", origin.Name)
		}
		return nil
	})
	eager.Do("check 1")
	eager.Finish()
	press()
	children[1].Do("check 1")
}

func TestReplicasOutliveTheOrigin(t *testing.T) {
	nodes, b := newEtcd(t, testbed.EtcdOptions{}).Nodes(t, 5), heapBundle(t, 16)
	origin := nodes[0]
	ref := origin.Prepare(origin.Warm(b).ID, "--name", "web", "--replicas", "1")
	replica := origin.AwaitReplicas(ref, 1, nodes)[0]
	rest := without(nodes, origin, replica)
	child := rest[0].Fork("web", b)
	child.Do("check 1 0 1")

	origin.Crash()
	child.Do("check 1 0 1000")
	rest[1].Fork("web", b).Do("check 1 0 1000")

	// The replica makes up for the loss, so it can be lost in turn.
	next := replica.AwaitReplicas(ref, 1, rest)[0]
	replica.Crash()
	child.Do("check 1")
	for _, n := range rest {
		n.Fork(ref, b).Do("check 1")
	}
	without(rest, next)[0].Runm("seed", "reclaim", "web").OK()
	next.Runm("fork", "--bundle", b.Dir, ref).Fails("reclaimed")

	lone := newNode(t)
	lone.Runm("checkpoint", "--remote-prepare", "--replicas", "1", lone.Warm(b).ID).Fails("--etcd")
}

func TestReplicatedSeedStillExpires(t *testing.T) {
	nodes := newEtcd(t, testbed.EtcdOptions{}).Nodes(t, 3)
	ref := nodes[0].Prepare(nodes[0].Warm(heapBundle(t, 1)).ID, "--replicas", "2", "--name", "web")
	nodes[0].AwaitReplicas(ref, 2, nodes)
	nodes[1].Runm("seed", "renew", "--ttl", lease().String(), "web").OK()
	nodes[0].StopDaemon()
	nodes[1].AwaitNoSeeds()
	nodes[2].AwaitNoSeeds()
}

func TestDrainedNodeCanBeSwitchedOff(t *testing.T) {
	e := newEtcd(t, testbed.EtcdOptions{})
	origin, b := e.Nodes(t, 1)[0], heapBundle(t, 16)
	parent := origin.Warm(b)
	live := origin.Prepare(parent.ID, "--name", "web")
	origin.Runm("node", "drain").Fails("no other node can take it")
	origin.Runm("fork", "web").Fails("drain --cancel")
	origin.Runm("node", "drain", "--cancel").OK()

	nodes := e.Nodes(t, 2)
	parent.Do("fill 2")
	reclaimed := origin.Prepare(parent.ID)
	var children []*container
	for _, n := range nodes {
		children = append(children, n.Fork(live, b), n.Fork(reclaimed, b))
	}
	for i, child := range children {
		child.Do(fmt.Sprint("check ", 1+i%2, " 0 1"))
	}
	origin.Runm("seed", "reclaim", reclaimed).OK()

	origin.Runm("node", "drain").OK()
	wantSame(t, "status", nodes[0].Members()[origin.Name].Status, "draining")
	origin.StopDaemon()
	for i, child := range children {
		child.Do(fmt.Sprint("check ", 1+i%2))
	}
	e.Nodes(t, 1)[0].Fork("web", b).Do("check 1")
}

// A fault is a round trip only if its page has not been asked for ahead.
func TestWorkingSetReachesNewNodesAhead(t *testing.T) {
	origin, first, fresh, b := newNode(t), newNode(t), newNode(t), heapBundle(t, 64)
	ref := origin.Prepare(origin.Warm(b).ID)
	scatter := func(n *node) {
		child := n.Fork(ref, b)
		for i := range 40 {
			child.Do(fmt.Sprint("check 1 ", i*4099%16000, " 1"))
		}
		child.Finish()
	}
	scatter(first)
	eventually(t, func() error {
		if known, recorded := origin.Details(ref).WorkingSetBytes, first.Details(ref).WorkingSetBytes; known != recorded {
			return fmt.Errorf("the origin knows of %d bytes of %d", known, recorded)
		}
		return nil
	})
	scatter(fresh)
	if seed := fresh.Details(ref); seed.Faults != seed.CacheHits || first.Details(ref).Faults < 40 {
		t.Errorf("on a new node: %+v", seed)
	}
}

func TestReplicaOfALaterSeedStandsInForItsAncestor(t *testing.T) {
	e, b := newEtcd(t, testbed.EtcdOptions{}), heapBundle(t, 16)
	first, nodes := newNode(t), e.Nodes(t, 2)
	origin, ancestor := nodes[0], first.Prepare(first.Warm(b).ID)
	parent := origin.Fork(ancestor, b)
	parent.Do("check 1 0 1")
	ref := origin.Prepare(parent.ID, "--replicas", "1")
	origin.AwaitReplicas(ref, 1, nodes)

	// This node shares the ancestor's layer between the two seeds.
	cache := newNode(t)
	cache.Fork(ancestor, b).Do("check 1 0 1")
	child := cache.Fork(ref, b)
	child.Do("check 1 0 1")
	first.Crash()
	child.Do("check 1")
}

func TestChildOfAReclaimedSeedCanBePreparedAfterEviction(t *testing.T) {
	first, second, small, b := newNode(t), newNode(t), newBareNode(t), heapBundle(t, 24)
	small.StartDaemon("--cache-size", "16MiB")
	parent := second.Fork(first.Prepare(first.Warm(b).ID), b)
	parent.Do("check 1 0 1")
	ref := second.Prepare(parent.ID)
	child := small.Fork(ref, b, "--fork-mode", "eager")
	child.Do("check 1 0 1")
	eventually(t, func() error {
		if seed := small.Details(ref); seed.EvictedBytes == 0 {
			return fmt.Errorf("the node has %+v", seed)
		}
		return nil
	})
	small.Runm("seed", "reclaim", ref).OK()

	// By the time that it lets go of a later seed, it has decided on that one.
	other, tiny := newNode(t), heapBundle(t, 1)
	later := other.Prepare(other.Warm(tiny).ID)
	small.Fork(later, tiny, "--fork-mode", "eager").Do("check 1")
	small.Runm("seed", "reclaim", later).OK()
	other.AwaitNoSeeds()

	newNode(t).Fork(small.Prepare(child.ID), b).Do("check 1")
}

func TestSeedThatWasUsedAtALeadingReplicaExpires(t *testing.T) {
	nodes, b := newEtcd(t, testbed.EtcdOptions{}).Nodes(t, 3), heapBundle(t, 1)
	ref := nodes[0].Prepare(nodes[0].Warm(b).ID, "--replicas", "2")
	nodes[0].AwaitReplicas(ref, 2, nodes)
	nodes[1].AwaitReplicas(ref, 2, nodes)
	nodes[0].StopDaemon()
	ttl := lease()
	nodes[1].Runm("seed", "renew", "--ttl", ttl.String(), ref).OK()
	for _, n := range nodes[1:] {
		n.Runm("fork", "--bundle", b.Dir, ref).OK()
	}
	used := time.Now()
	nodes[1].AwaitNoSeeds()
	nodes[2].AwaitNoSeeds()
	if lasted := time.Since(used); lasted > ttl*7/4 {
		t.Errorf("with a time to live of %v, it lasted %v", ttl, lasted)
	}
}
