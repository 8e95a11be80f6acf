package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

func TestLazyChildFetchesWhatItReadsOncePerNode(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), heapBundle(t, 128)
	ref := origin.Prepare(origin.Warm(b).ID)

	const run = "check 1 10000 256"
	first := target.Fork(ref, b)
	first.Do(run)
	if state := target.State(first.ID); state.Fork.Transport != "tcp" {
		t.Errorf("the transport is %s", state.Fork.Transport)
	}
	seed := target.Inspect(ref)
	if seed.FetchedBytes < mib || seed.FetchedBytes > 6*mib || seed.DescriptorBytes > 32<<10 {
		t.Fatalf("reading 1 MiB fetched %d bytes, and the descriptor has %d", seed.FetchedBytes, seed.DescriptorBytes)
	}

	first.Do("check 1")
	target.Fork(ref, b).Do("check 1")
	if seed := target.Inspect(ref); seed.FetchedBytes > seed.MemoryBytes {
		t.Errorf("two children fetched %d bytes of a seed of %d", seed.FetchedBytes, seed.MemoryBytes)
	}
	if fetched := origin.Inspect(ref).FetchedBytes; fetched != 0 {
		t.Errorf("the origin fetched %d bytes", fetched)
	}
}

func TestEagerChildDependsOnNoOtherNode(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), heapBundle(t, 32)
	ref := origin.Prepare(origin.Warm(b).ID)
	child := target.Create(b, "--fork-from", ref, "--fork-mode", "eager")
	origin.KillDaemon()

	target.Runm("start", child.ID).OK()
	child.Do("check 1")
	// Nor does the next, now that the node has it all.
	target.Fork(ref, b).Do("check 1")
}

func TestChildWhosePageCannotBeFetchedIsKilled(t *testing.T) {
	for name, lose := range map[string]func(*node){"dead origin": (*node).KillDaemon, "cut link": (*node).CutLink} {
		t.Run(name, func(t *testing.T) {
			origin, target, b := newNode(t), newImpatientNode(t), heapBundle(t, 32)
			parent := origin.Warm(b)
			ref := origin.Prepare(parent.ID)
			child := target.Fork(ref, b)
			child.Do("check 1 0 1")

			lose(origin)
			child.Send("check 1")
			child.ExpectExit(137)
			if said := child.Rest(); len(said) > 0 {
				t.Errorf("the child said %q", said)
			}
			if stderr := child.Stderr(); !strings.Contains(stderr, "could not be fetched") || !strings.Contains(stderr, origin.Addr) {
				t.Errorf("the reason is %q", stderr)
			}
			parent.Do("check 1")
		})
	}
}

func newImpatientNode(t *testing.T) *node {
	t.Helper()
	n := newBareNode(t)
	n.StartDaemon("--patience", "1s")
	return n
}

func TestChildWaitsOutAShortCut(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), heapBundle(t, 32)
	child := target.Fork(origin.Prepare(origin.Warm(b).ID), b)
	child.Do("check 1 0 1")

	origin.CutLink()
	child.Send("check 1")
	awaitFault(t, target.State(child.ID).Pid)
	origin.MendLink()
	child.Expect("ok")
}

// awaitFault waits until a process is blocked outside any system call.
func awaitFault(t *testing.T, pid int) {
	t.Helper()
	eventually(t, func() error {
		if call := readFile(t, fmt.Sprintf("/proc/%d/syscall", pid)); !strings.HasPrefix(call, "-1 ") {
			return fmt.Errorf("process %d is at %s", pid, call)
		}
		return nil
	})
}

func TestChildrenDieWithTheLastDaemon(t *testing.T) {
	for name, end := range map[string]func(*node){"died": (*node).LoseDaemon, "was stopped": (*node).StopDaemon} {
		t.Run(name, func(t *testing.T) {
			origin, target, b := newNode(t), newNode(t), heapBundle(t, 32)
			ref := origin.Prepare(origin.Warm(b).ID)
			created, forking := target.Create(b, "--fork-from", ref), target.Fork(ref, b)
			forking.Do("check 1 0 1")

			// Its subprocess is left waiting for a page, with the daemon's end due.
			origin.CutLink()
			forking.Send("fork 1")
			pid := target.State(forking.ID).Pid
			var subprocess int
			eventually(t, func() error {
				_, err := fmt.Sscan(readFile(t, fmt.Sprintf("/proc/%d/task/%[1]d/children", pid)), &subprocess)
				return err
			})
			awaitFault(t, subprocess)
			end(target)

			forking.ExpectExit(137)
			if said := forking.Rest(); len(said) > 0 || !strings.Contains(forking.Stderr(), "daemon "+name) {
				t.Errorf("the child said %q, and the reason is %q", said, forking.Stderr())
			}
			target.AwaitStatus(created.ID, specs.StateStopped)
			if state := target.Runm("state", created.ID).OK(); !strings.Contains(state, "daemon "+name) {
				t.Errorf("the state gives no reason: %s", state)
			}

			origin.MendLink()
			target.StartDaemon()
			target.Fork(ref, b).Do("check 1")
		})
	}
}

func TestDaemonReplacesItsWarden(t *testing.T) {
	node, b := newNode(t), heapBundle(t, 8)
	child := node.Fork(node.Prepare(node.Warm(b).ID), b)
	child.Do("check 1 0 1")

	first := node.WardenPid()
	if first == 0 {
		t.Fatal("the node has no warden")
	}
	must(t, unix.Kill(first, unix.SIGKILL))
	eventually(t, func() error {
		if now := node.WardenPid(); now == 0 || now == first {
			return fmt.Errorf("the warden is %d", now)
		}
		return nil
	})
	node.KillDaemon()
	child.Do("check 1")
}

func TestParentSurvivesItsDaemonsDeathAtAnyInstant(t *testing.T) {
	node := newBareNode(t)
	_, data := volume(t, map[string]string{"digits": "0123456789", "log": ""})
	parent := node.Warm(newBundle(t, "/app/threads").LikeDocker().Edit(data))
	pid := node.State(parent.ID).Pid

	// Kill it later and later after the parent is seen to be traced.
	var midway int
	for round := range rounds(30) {
		node.StartDaemon()
		daemon := node.DaemonPid()
		prepare := node.Start("checkpoint", "--remote-prepare", parent.ID)
		if killDuring(t, prepare, pid, daemon, round*3) != 0 {
			midway++
		}
		node.Forget()
		node.Runm("daemon", "--stop").OK()
		parent.Do("handled 0")
	}
	if midway == 0 {
		t.Fatal("no kill came during a prepare")
	}
	parent.Do("threads", "signals", "files")
}

func TestChildrenWaitingForOnePageGiveUpTogether(t *testing.T) {
	origin, target, b := newNode(t), newImpatientNode(t), heapBundle(t, 32)
	ref := origin.Prepare(origin.Warm(b).ID)
	// One after another, they would outlast any test's patience.
	var children []*container
	for range 8 {
		child := target.Fork(ref, b)
		child.Do("check 1 0 1")
		children = append(children, child)
	}
	origin.KillDaemon()
	for _, child := range children {
		child.Send("check 1 4000 1")
	}
	eventually(t, func() error {
		if left := target.Runm("list", "-q").OK(); left != "" {
			return fmt.Errorf("still waiting: %s", left)
		}
		return nil
	})
}

func TestNextDaemonFindsNothingOfADeadOnesChildren(t *testing.T) {
	node := newNode(t)
	ref := afterEOF(node, pythonBundle(t, "holder.py"), `(print("up"), time.sleep(1000))`)
	node.AwaitDrained(ref)
	before := node.Runm("list", "-q").OK()
	fork := node.Start("fork", "--count", "2", ref)
	for seen := ""; strings.Count(seen, "up") < 2; {
		seen += fork.ReadLine()
	}
	ids := strings.Fields(node.Runm("list", "-q").OK())
	eventually(t, func() error { _, err := node.Node.Runm("pause", ids[len(ids)-1]); return err })

	node.LoseDaemon()
	fork.ExpectExit(1)
	node.StartDaemon()
	if after := node.Runm("list", "-q").OK(); after != before {
		t.Errorf("the containers are %q, want %q", after, before)
	}
}

func TestDeleteRemovesWhatAKilledForkHadBuilt(t *testing.T) {
	node := newNode(t)
	ref := node.Prepare(node.Warm(heapBundle(t, 1)).ID)
	node.AwaitDrained(ref)
	for _, personality := range []*specs.LinuxPersonality{nil, {Domain: specs.PerLinux}} { // the lean way, and libcontainer's
		nothingLeft := snapshot(t, node)
		child := node.Fork(ref, heapBundle(t, 1).Edit(func(s *specs.Spec) {
			s.Linux.Personality = personality
			s.Hooks = &specs.Hooks{CreateRuntime: []specs.Hook{{Path: "/bin/sh", Args: []string{"sh", "-c", "kill -9 $PPID"}}}}
		}))
		child.ExpectExit(137)
		node.Runm("delete", "--force", child.ID).OK()
		nothingLeft()
	}
}

func TestParentKilledDuringItsPrepareHangsNothing(t *testing.T) {
	node := newNode(t)
	_, data := volume(t, map[string]string{"digits": "0123456789", "log": ""})
	nothingLeft := snapshot(t, node)
	for round := range rounds(20) {
		parent := node.Warm(newBundle(t, "/app/threads").Edit(data))
		pid := node.State(parent.ID).Pid
		prepare := node.Start("checkpoint", "--remote-prepare", parent.ID)
		if killDuring(t, prepare, pid, pid, round*5) != 0 && !strings.Contains(prepare.Stderr(), "has exited") {
			t.Errorf("the prepare said %s", prepare.Stderr())
		}
		parent.ExpectExit(137)
	}
	nothingLeft()
}

// killDuring kills victim once parent is seen to be traced, after as many
// further looks as delay says. It returns the prepare's exit code.
func killDuring(t *testing.T, prepare *process, parent, victim, delay int) int {
	done := make(chan int, 1)
	go func() { code, _ := prepare.Process.Wait(); done <- code }()
	for seen := 0; seen <= delay && len(done) == 0; {
		if status := readFile(t, fmt.Sprintf("/proc/%d/status", parent)); seen > 0 || !strings.Contains(status, "TracerPid:\t0\n") {
			seen++
		}
	}
	must(t, unix.Kill(victim, unix.SIGKILL))
	return <-done
}

// rounds is fewer under emulation.
func rounds(n int) int {
	if testing.Short() {
		return n / 5
	}
	return n
}
