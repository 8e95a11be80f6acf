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

// An etcd is three members, which end with the test.
type etcd struct {
	*testbed.Etcd
	flags []string
}

func newEtcd(t *testing.T, options testbed.EtcdOptions) *etcd {
	t.Helper()
	e, err := cluster.StartEtcd(options)
	must(t, err)
	t.Cleanup(func() { must(t, e.Close()) })
	return &etcd{e, e.Flags()}
}

// lease is that of a cluster's nodes, so that tests can wait it out.
func lease() time.Duration { return testbed.Scale(3 * time.Second) }

// Nodes returns new members, once each of them lists the others.
func (e *etcd) Nodes(t *testing.T, count int, flags ...string) (nodes []*node) {
	t.Helper()
	for range count {
		n := newBareNode(t)
		n.flags = slices.Concat(e.flags, []string{"--name", n.Name, "--lease", lease().String()}, flags)
		n.StartDaemon()
		nodes = append(nodes, n)
	}
	eventually(t, func() error {
		members := nodes[0].Members()
		for _, n := range nodes {
			if members[n.Name].Addr != n.Addr {
				return fmt.Errorf("%s is not among %+v", n.Name, members)
			}
		}
		return nil
	})
	return nodes
}

// Members returns `runm node list`, by name.
func (n *node) Members() map[string]control.NodeInfo {
	n.t.Helper()
	var all []control.NodeInfo
	n.Runm("node", "list", "--format", "json").JSON(&all)
	byName := make(map[string]control.NodeInfo)
	for _, m := range all {
		byName[m.Name] = m
	}
	return byName
}

// Details returns all of `runm seed inspect`.
func (n *node) Details(ref string) (seed control.SeedInfo) {
	n.t.Helper()
	n.Runm("seed", "inspect", ref).JSON(&seed)
	return seed
}

// AwaitReplicas waits until the node knows of that many other keepers among the
// candidates, and returns those.
func (n *node) AwaitReplicas(ref string, count int, candidates []*node) (replicas []*node) {
	n.t.Helper()
	eventually(n.t, func() error {
		keepers := n.Details(ref).Keepers
		replicas = slices.DeleteFunc(slices.Clone(candidates), func(c *node) bool { return !slices.Contains(keepers, c.Addr) })
		if len(replicas) != count {
			return fmt.Errorf("%s knows of the keepers %q", n.Name, keepers)
		}
		return nil
	})
	return replicas
}

func without(nodes []*node, some ...*node) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return slices.Contains(some, n) })
}

func (n *node) Crash() { n.t.Helper(); must(n.t, n.Node.Crash()) }

func (n *node) Sent() uint64 {
	n.t.Helper()
	sent, _, err := n.Traffic()
	must(n.t, err)
	return sent
}

// LoseDaemon kills the daemon so that no other can take over, and waits until its
// warden has given up.
func (n *node) LoseDaemon() {
	n.t.Helper()
	warden := n.WardenPid()
	must(n.t, os.Remove(filepath.Join(n.Dir, "warden.lock")))
	n.KillDaemon()
	eventually(n.t, func() error {
		if stat := readFile(n.t, fmt.Sprintf("/proc/%d/stat", warden)); stat != "" && !strings.Contains(stat, ") Z") {
			return fmt.Errorf("the warden is still there: %s", stat)
		}
		return nil
	})
}

// WardenPid returns 0 if the node has none.
func (n *node) WardenPid() int {
	n.t.Helper()
	pids, err := n.Processes()
	must(n.t, err)
	for _, pid := range pids {
		if readFile(n.t, fmt.Sprintf("/proc/%d/comm", pid)) == "runm-warden\n" {
			return pid
		}
	}
	return 0
}

// ExpectKilled requires that the child said nothing more, and that the reason has the phrase.
func (c *container) ExpectKilled(phrase string) {
	c.t.Helper()
	c.ExpectExit(137)
	if said := c.Rest(); len(said) > 0 || !strings.Contains(c.Stderr(), phrase) {
		c.t.Errorf("the child said %q, and the reason is %q", said, c.Stderr())
	}
}
