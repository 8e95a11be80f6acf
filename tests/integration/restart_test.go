package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// restarts are the ways from one daemon to the next.
var restarts = map[string]func(*node){
	"killed": func(n *node) {
		n.KillDaemon()
		n.StartDaemon()
	},
	"terminated": func(n *node) {
		must(n.t, n.SignalDaemon(unix.SIGTERM))
		n.StartDaemon()
	},
	"executed": func(n *node) { n.Runm("daemon", "--restart").OK() },
}

func TestRestartLosesNoSeedAndNoChild(t *testing.T) {
	for name, restart := range restarts {
		if testing.Short() && name != "killed" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			origin, target, b := newNode(t), newNode(t), heapBundle(t, 16)
			parent := origin.Warm(b)
			ref := origin.Prepare(parent.ID, "--name", "web", "--ttl", "48h")
			parent.Do("fill 2")
			gone := origin.Prepare(parent.ID)
			near, far, created, lingering := origin.Fork("web", b), target.Fork(ref, b), target.Create(b, "--fork-from", ref), target.Fork(gone, b)
			near.Do("fill 3 0 10")
			far.Do("fill 4 0 10")
			lingering.Do("check 2 0 1")
			second := target.Prepare(far.ID)
			origin.Runm("seed", "reclaim", gone).OK()

			restart(origin)
			restart(target)
			near.Do("check 3 0 10", "check 1 10 4000")
			lingering.Do("check 2")
			target.Runm("start", created.ID).OK()
			created.Do("check 1")
			origin.Fork(second, b).Do("check 4 0 10", "check 1 10 4000")
			target.Fork(origin.Prepare(near.ID), b).Do("check 3 0 10", "check 1 10 4000")
			origin.Runm("fork", "web").OK()
			origin.Runm("fork", gone).Fails("reclaimed")
			if left := time.Until(origin.Details("web").Expires); left < 47*time.Hour {
				t.Errorf("the seed has %v left", left)
			}
			parent.Do("check 2")

			origin.StopDaemon()
			near.ExpectKilled("daemon was stopped")
			if pids, err := origin.Processes(); err != nil || origin.WardenPid() != 0 {
				t.Errorf("the node still has %v (%v)", pids, err)
			}
		})
	}
}

func TestStandInServesChildrenUntilADaemonComes(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), heapBundle(t, 16)
	ref := origin.Prepare(origin.Warm(b).ID)
	child := target.Fork(ref, b)
	child.Do("check 1 0 1")
	target.KillDaemon()
	child.Do("check 1")
	target.Runm("node", "list").Lists("stand-in")
	target.Fork(ref, b).Do("check 1")

	// A daemon that fails leaves the children to a stand-in again.
	key, _ := cluster.Key()
	target.Runm("daemon", "--key-file", key, "--listen", origin.Addr).Fails("listen")
	target.Runm("daemon", "--key-file", "/nowhere").Fails("/nowhere")
	target.Fork(ref, b).Do("check 1")
	target.StartDaemon()
	target.Runm("daemon").Fails("already runs")
	child.Do("check 1")
}

func TestDaemonWithNothingToKeepLeavesNothing(t *testing.T) {
	node := newBareNode(t)
	nothingLeft := snapshot(t, node)
	for _, signal := range []unix.Signal{unix.SIGTERM, unix.SIGINT, unix.SIGKILL} {
		node.StartDaemon()
		must(t, node.SignalDaemon(signal))
		nothingLeft()
	}
}

func TestSeedOutlivesADaemonKilledDuringItsDrain(t *testing.T) {
	node, b := newNode(t), heapBundle(t, rounds(400))
	parent := node.Warm(b)
	nothingLeft := func() error {
		if children := readFile(t, fmt.Sprintf("/proc/%d/task/%[1]d/children", node.State(parent.ID).Pid)); children != "" {
			if stat := readFile(t, "/proc/"+strings.TrimSpace(children)+"/stat"); !strings.Contains(stat, ") Z") {
				return fmt.Errorf("the shadow is still there: %s", stat)
			}
		}
		return nil
	}
	ref := node.Prepare(parent.ID)
	node.KillDaemon()
	parent.Do("fill 2")
	node.Fork(ref, b).Do("check 1")
	node.AwaitDrained(ref)
	eventually(t, nothingLeft)
	parent.Do("check 2")
	parent.Finish()
	node.Fork(ref, b).Do("check 1")
}

// The program maps, unmaps, moves, discards and forks all the while.
func TestChildIsRightThoughItsDaemonsDieAtAnyInstant(t *testing.T) {
	const from, steps = 300, 6000
	first, last := randomSeeds(t)
	for seed := first; seed <= last && seed < first+uint64(max(rounds(5), int(last-first)-9)); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			node, b := newNode(t), newBundle(t, "/app/random", fmt.Sprint(seed))
			random, parent := rand.New(rand.NewPCG(seed, 0)), node.Warm(b)
			parent.Do(fmt.Sprint("run ", from))
			child := node.Fork(node.Prepare(parent.ID), b)
			const kills = 20
			for kill := 1; kill <= kills; kill++ {
				node.Runm("seed", "list").OK() // The next daemon answers.
				daemon := node.DaemonPid()
				child.Do(fmt.Sprint("start ", from+kill*steps/kills))
				time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond)
				must(t, unix.Kill(daemon, unix.SIGKILL))
				child.Do(fmt.Sprint("run ", from+kill*steps/kills))
				node.Forget()
			}
			want := node.Warm(b).Trace(from + steps)
			compareTraces(t, "the child", child.Trace(from+steps), want)
			compareTraces(t, "its parent", parent.Trace(from+steps), want)
		})
	}
}

func TestForkFollowsItsChildrenToTheNextDaemon(t *testing.T) {
	for name, restart := range restarts {
		t.Run(name, func(t *testing.T) {
			node := newNode(t)
			dir, data := volume(t, nil)
			b := newBundle(t, "sh", "-c", `echo ready; read -r line; echo up; until [ -e /data/go ]; do sleep 0.02; done; echo done; exit 7`).Edit(data)
			ref := node.Prepare(node.Warm(b).ID)
			before := node.Runm("list", "-q").OK()
			fork := node.Start("fork", "--count", "5", "--parallel", "2", ref)
			fork.Expect("up")
			fork.Expect("up")

			restart(node)
			must(t, os.WriteFile(dir+"/go", nil, 0o600))
			said := strings.Join(fork.Rest(), " ")
			// Before Linux 6.15 only a parent can learn the status.
			if code := fork.Wait(); strings.Count(said, "up") != 3 || strings.Count(said, "done") != 5 ||
				code != 7 && (name == "executed" || testbed.KernelIsAtLeast(6, 15) || code != 255) {
				t.Errorf("the children said %q, and the fork ended with %d: %s", said, code, fork.Stderr())
			}
			wantSame(t, "containers", node.Runm("list", "-q").OK(), before)
		})
	}
}

func TestFilesAndForkSocketsOutliveADaemon(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := withFiles(origin, b, mib, "/tmp/read", "/tmp/later", "/tmp/cut", "/tmp/inherited")
	child := target.Fork(origin.Prepare(parent.ID), pythonBundle(t, "holder.py").LikeDocker().Edit(annotated("fork-seed", "own")))
	child.Evaluates(`open("/tmp/read", "r+b", 0).write(b"new")`)
	second := target.Prepare(child.ID)

	for range 2 {
		restarts["killed"](target)
	}
	for _, want := range []string{
		`read("/tmp/read") == b"new" + content(1 << 20)[3:]`,
		`read("/tmp/later") == content(1 << 20)`,
		`(os.truncate("/tmp/cut", 5000), read("/tmp/cut"))[1] == content(5000)`,
	} {
		child.Answers(want, "True")
	}
	origin.Fork(second, b).Answers(`read("/tmp/inherited") == content(1 << 20)`, "True")

	asker := target.Warm(pythonBundle(t, "holder.py").Edit(annotated("fork-seed", "asker")))
	restarts["killed"](target)
	asker.Evaluates(`s := socket.socket(socket.AF_UNIX), s.connect(os.environ["RUNM_FORK_SOCKET"]), s.send(b'{"op":"prepare"}\n')`)
	asker.Answers(`b'"parent"' in s.recv(999)`, "True")
}

func TestChildWhoseOpenFailsWithItsDaemonIsKilled(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	b := newBundle(t, "sh", "-c", `seq 200000 >/tmp/big; : >/tmp/own; echo ready; while read -r f; do true </tmp/$f && echo ok; done`)
	child := target.Fork(origin.Prepare(origin.Warm(b).ID), b)
	child.Do("own", "own") // From now on it has the memory that this takes.
	origin.CutLink()
	child.Send("big")
	awaitCall(t, target.State(child.ID).Pid, unix.SYS_OPENAT)
	eventually(t, func() error {
		if locks := readFile(t, "/proc/locks"); !strings.Contains(locks, "BREAKING") {
			return fmt.Errorf("the daemon has not heard of the open:\n%s", locks)
		}
		return nil
	})
	target.Runm("seed", "list").OK()
	target.KillDaemon()
	child.ExpectKilled("waited for the file /tmp/big")
}

func awaitCall(t *testing.T, pid, number int) {
	t.Helper()
	eventually(t, func() error {
		if call := readFile(t, fmt.Sprintf("/proc/%d/syscall", pid)); !strings.HasPrefix(call, fmt.Sprint(number, " ")) {
			return fmt.Errorf("process %d is at %s", pid, call)
		}
		return nil
	})
}

func TestQuietForkOutlastsManyRestarts(t *testing.T) {
	node := newNode(t)
	dir, data := volume(t, nil)
	b := newBundle(t, "sh", "-c", `echo ready; read -r line; echo up; until [ -e /data/go ]; do sleep 0.02; done`).Edit(data)
	fork := node.Start("fork", node.Prepare(node.Warm(b).ID))
	fork.Expect("up")
	for range 8 {
		restarts["executed"](node)
	}
	must(t, os.WriteFile(dir+"/go", nil, 0o600))
	fork.ExpectExit(0)
}

func TestDaemonThatStartedByItselfRestartsAsItself(t *testing.T) {
	node, b := newBareNode(t), heapBundle(t, 8)
	parent := node.Warm(b)
	node.Runm("seed", "reclaim", node.Prepare(parent.ID)).OK()
	node.AwaitNoSeeds()
	restarts["executed"](node)
	ref := node.Prepare(parent.ID)
	restarts["executed"](node)
	if list := node.Runm("node", "list").OK(); strings.Contains(list, "stand-in") {
		t.Errorf("the node is\n%s", list)
	}
	node.Fork(ref, b).Do("check 1")
}

func TestRestartThatFailsSaysSo(t *testing.T) {
	node, b, file := newBareNode(t), heapBundle(t, 8), t.TempDir()+"/daemon.toml"
	must(t, os.WriteFile(file, nil, 0o600))
	node.StartDaemon("--config", file)
	child := node.Fork(node.Prepare(node.Warm(b).ID), b)
	must(t, os.WriteFile(file, []byte("pool-size = -1\n"), 0o600))
	node.Runm("daemon", "--restart").Fails("did not start again", "stand-in")
	node.Forget()
	child.Do("check 1")
}

func TestEachChildRunsOnceThoughDaemonsDieDuringItsFork(t *testing.T) {
	node, count := newBareNode(t), rounds(200)
	b := newBundle(t, "sh", "-c", `echo ready; read -r line; echo ran`)
	parent := node.Warm(b)
	nothingLeft := snapshot(t, node)
	node.StartDaemon()
	ref := node.Prepare(parent.ID)
	node.AwaitDrained(ref)
	fork := node.Start("fork", "--count", fmt.Sprint(count), "--parallel", "4", ref)
	const between = 10
	for ran := 0; ran < count-between; ran += between {
		for range between {
			fork.Expect("ran")
		}
		node.Runm("seed", "list").OK() // The next daemon answers.
		warden := node.WardenPid()
		must(t, unix.Kill(node.DaemonPid(), unix.SIGKILL))
		node.Forget()
		// Its stand-in dies too, if that is still taking over.
		time.Sleep(time.Duration(rand.IntN(40_000)) * time.Microsecond)
		var standIn int
		if _, err := fmt.Sscan(readFile(t, fmt.Sprintf("/proc/%d/task/%[1]d/children", warden)), &standIn); err == nil {
			_ = unix.Kill(standIn, unix.SIGKILL)
		}
	}
	rest := fork.Rest()
	if code := fork.Wait(); len(rest) != between || code != 0 && (code != 255 || testbed.KernelIsAtLeast(6, 15)) {
		t.Errorf("%d children of %d ran, and the fork ended with %d: %s", count-between+len(rest), count, code, fork.Stderr())
	}
	node.Runm("seed", "list").OK()
	node.StopDaemon()
	nothingLeft()
}
