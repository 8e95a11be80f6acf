package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/control"
)

// Seeds returns `runm seed list`, and LocalSeeds those of them that the node has.
func (n *node) Seeds() (seeds []control.SeedInfo) {
	n.t.Helper()
	n.Runm("seed", "list", "--format", "json").JSON(&seeds)
	return seeds
}

func (n *node) LocalSeeds() []control.SeedInfo {
	n.t.Helper()
	return slices.DeleteFunc(n.Seeds(), func(s control.SeedInfo) bool { return s.Role == "" })
}

var ofASeed = regexp.MustCompile(`runm-store|runm-ledger:(seed|store|child|space)|userfaultfd]|^/mitosis |mitosis-shadow`)

// AwaitNoSeeds waits until the node has freed every seed, and every store.
func (n *node) AwaitNoSeeds() {
	n.t.Helper()
	eventually(n.t, func() error {
		if seeds := n.LocalSeeds(); len(seeds) > 0 {
			return fmt.Errorf("%s still has %+v", n.Name, seeds)
		}
		fds, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", n.DaemonPid()))
		for _, fd := range fds {
			if link, _ := os.Readlink(fd); ofASeed.MatchString(link) {
				return fmt.Errorf("%s still has %s open", n.Name, link)
			}
		}
		return nil
	})
}

func TestNamesHaveScopesAndPassToTheNewestSeed(t *testing.T) {
	node, b := newNode(t), heapBundle(t, 1)
	parent := node.Warm(b)
	node.Prepare(parent.ID, "--name", "web")
	old := node.Fork("web", b)
	old.Do("check 1 0 1")

	parent.Do("fill 2")
	node.Prepare(parent.ID, "--name", "web", "--scope", "other")
	node.Fork("web", b).Do("check 1")
	node.Fork("web", b, "--scope", "other").Do("check 2")

	parent.Do("fill 3")
	ref := node.Prepare(parent.ID, "--name", "web")
	node.Fork(" web\n", b).Do("check 3")
	old.Do("check 1")

	key := ref[strings.LastIndexByte(ref, '/')+1:]
	shown := node.Runm("seed", "list").OK() + node.Runm("seed", "list", "-f", "json").OK() + node.Runm("seed", "inspect", "web").OK() +
		node.Runm("list", "-f", "json").OK() + node.DaemonLog()
	if strings.Contains(shown, key) || strings.Count(shown, `"name":"web"`) != 2 {
		t.Errorf("the node shows a key, or not two names:\n%s", shown)
	}
}

func TestReclaimedSeedLastsUntilItsLastChild(t *testing.T) {
	hereAndThere(t, func(t *testing.T, origin, target *node) {
		b := heapBundle(t, 16)
		ref := origin.Prepare(origin.Warm(b).ID)
		child := target.Fork(ref, b)
		child.Do("check 1 0 1")

		origin.Runm("seed", "reclaim", ref).OK()
		target.Runm("run", "--bundle", b.Dir, "--fork-from", ref, newID()).Fails("reclaimed")
		if seeds := origin.Seeds(); len(seeds) != 1 || seeds[0].Status != "reclaimed" {
			t.Errorf("the origin lists %+v", seeds)
		}
		child.Do("check 1")
		child.Finish()

		origin.AwaitNoSeeds()
		target.AwaitNoSeeds()
		target.Runm("fork", "--bundle", b.Dir, ref).Fails("reclaimed")
	})
}

func TestAnyHolderOfTheRefCanRenewAndReclaim(t *testing.T) {
	origin, other := newNode(t), newNode(t)
	ref := origin.Prepare(origin.Warm(heapBundle(t, 1)).ID, "--ttl", "10m")
	other.Runm("seed", "renew", "--ttl", "48h", ref).OK()
	if left := time.Until(origin.Seeds()[0].Expires); left < 47*time.Hour {
		t.Errorf("the seed has %v left", left)
	}
	other.Runm("seed", "reclaim", ref).OK()
	origin.AwaitNoSeeds()
}

func TestUseRenewsASeedAndIdlenessExpiresIt(t *testing.T) {
	hereAndThere(t, func(t *testing.T, origin, target *node) {
		b := heapBundle(t, 1)
		ref := origin.Prepare(origin.Warm(b).ID, "--name", "brief")
		before := origin.Seeds()[0].Expires
		target.Runm("fork", "--bundle", b.Dir, ref).OK()
		if after := origin.Seeds()[0].Expires; !after.After(before) {
			t.Errorf("a fork moved the expiry from %v to %v", before, after)
		}

		origin.Runm("seed", "renew", "--ttl", "50ms", "brief").OK()
		origin.AwaitNoSeeds()
		target.Runm("fork", "--bundle", b.Dir, ref).Fails("expired")
		origin.Runm("seed", "renew", "brief").Fails("expired")
	})
}

func TestDaemonStartsByItself(t *testing.T) {
	node, b := newBareNode(t), heapBundle(t, 1)
	parent := node.Warm(b)
	if out := node.Runm("check").OK(); !strings.Contains(out, "This host can fork") {
		t.Errorf("check printed %s", out)
	}
	if _, err := os.Stat(node.Socket()); err == nil {
		t.Fatal("a plain command started the daemon")
	}

	// All race to start it, and none may be kept waiting on its own stdout.
	var prepares []*process
	for range 4 {
		prepares = append(prepares, node.Start("checkpoint", "--remote-prepare", parent.ID))
	}
	for _, p := range prepares {
		lines := p.Rest()
		p.ExpectExit(0)
		node.Fork(lines[0], b).Do("check 1")
	}
	if own, daemons := readFile(t, "/proc/self/cgroup"), readFile(t, fmt.Sprintf("/proc/%d/cgroup", node.DaemonPid())); own == daemons && !strings.HasSuffix(own, ":/\n") {
		t.Errorf("the daemon stayed in its caller's cgroups:\n%s", daemons)
	}
	node.Runm("daemon").Fails("already runs")

	node.Runm("daemon", "--stop").OK()
	node.Runm("daemon", "--stop").OK()
	if _, err := os.Stat(node.Socket()); err == nil {
		t.Error("the socket outlived its daemon")
	}
}

func TestDaemonListensOnlyWithAKey(t *testing.T) {
	node := newBareNode(t)
	node.Runm("daemon", "--listen", node.Addr).Fails("runm keygen")
	node.Runm("daemon", "--engine", "steam").Fails(`no engine "steam"`)

	key := filepath.Join(t.TempDir(), "key")
	node.Runm("keygen", key).OK()
	node.Runm("keygen", key).Fails("exists")
	info, err := os.Stat(key)
	if err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the key file is %v (%v)", info, err)
	}
}

func TestSpecSuitsASeed(t *testing.T) {
	node, dir := newNode(t), t.TempDir()
	ref := node.Prepare(node.Warm(heapBundle(t, 1)).ID)
	node.Runm("spec", "--bundle", dir, "--fork-from", ref).OK()
	if config := readFile(t, filepath.Join(dir, "config.json")); !strings.Contains(config, "/app/heap") || strings.Contains(config, `"terminal": true`) {
		t.Errorf("spec wrote %s", config)
	}
}
