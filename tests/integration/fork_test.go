package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

const mib = 1 << 20

func heapBundle(t *testing.T, size int) *bundle {
	t.Helper()
	return newBundle(t, "/app/heap", fmt.Sprint(size))
}

// Warm runs a bundle until its program is ready.
func (n *node) Warm(b *bundle, flags ...string) *container {
	n.t.Helper()
	c := n.Run(b, flags...)
	c.Expect("ready")
	return c
}

// Do sends each command, and expects "ok".
func (p *process) Do(commands ...string) {
	p.t.Helper()
	for _, command := range commands {
		if answer := p.Ask(command); answer != "ok" {
			p.t.Fatalf("%s: %s\n%s", command, answer, p.Stderr())
		}
	}
}

func (p *process) Answers(question, want string) {
	p.t.Helper()
	if answer := p.Ask(question); answer != want {
		p.t.Fatalf("%s: got %q, want %q", question, answer, want)
	}
}

func (c *container) Finish() {
	c.t.Helper()
	c.CloseStdin()
	c.ExpectExit(0)
}

// hereAndThere runs a story with children on the parent's node, and on another.
func hereAndThere(t *testing.T, story func(t *testing.T, origin, target *node)) {
	t.Run("local", func(t *testing.T) {
		n := newNode(t)
		story(t, n, n)
	})
	t.Run("remote", func(t *testing.T) { story(t, newNode(t), newNode(t)) })
}

func volume(t *testing.T, files map[string]string) (dir string, edit func(*specs.Spec)) {
	dir = t.TempDir()
	for name, text := range files {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	return dir, func(s *specs.Spec) {
		s.Mounts = append(s.Mounts, specs.Mount{Destination: "/data", Type: "bind", Source: dir, Options: []string{"rbind", "rw"}})
	}
}

func TestSeedIsTheInstantOfItsPrepare(t *testing.T) {
	hereAndThere(t, func(t *testing.T, origin, target *node) {
		nothingLeft := snapshot(t, origin, target)
		b := heapBundle(t, 32)
		parent := origin.Warm(b)
		ref := origin.Prepare(parent.ID)
		parent.Do("fill 2")

		// Three, so that one starts from a recorded working set.
		for generation := 3; generation < 6; generation++ {
			child := target.Fork(ref, b)
			child.Do("check 1", fmt.Sprint("fill ", generation), fmt.Sprint("check ", generation))
			child.Finish()
		}
		origin.AwaitDrained(ref)
		parent.Do("check 2")
		parent.Answers("notice", "nothing")
		parent.Finish()
		nothingLeft()
	})
}

func TestSeedOfABusyParentIsNeverTorn(t *testing.T) {
	node, b := newNode(t), heapBundle(t, 16)
	parent := node.Warm(b)
	parent.Do("churn")
	for range 5 {
		child := node.Fork(node.Prepare(parent.ID), b)
		child.Do("settled")
		child.Finish()
	}
	parent.Do("settled")
}

func TestSeedOutlivesAParentKilledAtOnce(t *testing.T) {
	hereAndThere(t, func(t *testing.T, origin, target *node) {
		nothingLeft := snapshot(t, origin, target)
		b := heapBundle(t, 128)
		parent := origin.Warm(b)
		ref := origin.Prepare(parent.ID)
		origin.Runm("delete", "--force", parent.ID).OK()
		parent.ExpectExit(137)
		nothingLeft()

		target.Fork(ref, b).Do("check 1")
	})
}

func TestPrepareCanEndTheParent(t *testing.T) {
	node, b := newNode(t), heapBundle(t, 8)
	parent := node.Warm(b)
	ref := node.Prepare(parent.ID, "--leave-running=false")
	parent.ExpectExit(137)
	node.Runm("state", parent.ID).Fails("does not exist")
	node.Fork(ref, b).Do("check 1")
}

func TestShadowLeavesNoTraceInTheParent(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py"))
	node.Prepare(parent.ID)
	eventually(t, func() error {
		if pids := parent.Ask(`[p for p in os.listdir("/proc") if p.isdigit()]`); pids != "['1']" {
			return fmt.Errorf("the container has the processes %s", pids)
		}
		return nil
	})
}

func TestParentWithNoRoomForAShadowIsCopied(t *testing.T) {
	one, limit := int64(1), int64(100*mib)
	for name, resources := range map[string]*specs.LinuxResources{
		"pids":   {Pids: &specs.LinuxPids{Limit: &one}},
		"memory": {Memory: &specs.LinuxMemory{Limit: &limit}},
	} {
		t.Run(name, func(t *testing.T) {
			node, b := newNode(t), heapBundle(t, 64)
			parent := node.Warm(b)
			if resources.Pids != nil {
				node.Runm("update", "--pids-limit", "1", parent.ID).OK()
			} else {
				node.Runm("update", "--memory", fmt.Sprint(limit), parent.ID).OK()
			}
			ref := node.Prepare(parent.ID)
			if seed := node.Inspect(ref); seed.StoreBytes != seed.MemoryBytes {
				t.Errorf("only %d of %d bytes were copied during the pause", seed.StoreBytes, seed.MemoryBytes)
			}
			parent.Do("fill 2", "check 2")
			node.Fork(ref, b).Do("check 1")
		})
	}
}

func TestThreadsSignalsFilesAndPipesFork(t *testing.T) {
	hereAndThere(t, func(t *testing.T, origin, target *node) {
		dir, data := volume(t, map[string]string{"digits": "0123456789", "log": "first\n"})
		b := newBundle(t, "/app/threads").LikeDocker().Edit(data)
		parent := origin.Warm(b)
		ref := origin.Prepare(parent.ID)
		parent.Do("threads", "signals", "files")

		child := target.Fork(ref, b)
		child.Do("signals")
		// Its main thread is the only one that takes a signal without dying of it.
		child.Do("threads", "files")
		target.Runm("kill", child.ID, "USR1").OK()
		child.Do("handled 2")

		// A child has all of that to hand on, too.
		middle := target.Fork(ref, b)
		middle.Do("handled 0")
		origin.Fork(target.Prepare(middle.ID), b).Do("threads", "signals", "files")

		log, err := os.ReadFile(filepath.Join(dir, "log"))
		if want := "first\nline\nline\nline\n"; err != nil || string(log) != want {
			t.Errorf("the log holds %q (%v), want %q", log, err, want)
		}
	})
}

func TestTimedWaitsNeverEndEarly(t *testing.T) {
	seconds := int(testbed.Scale(2*time.Second) / time.Second)
	node, b := newNode(t), newBundle(t, "/app/sleepers", fmt.Sprint(min(seconds, 10)))
	parent := node.Warm(b)
	// From the second prepare on, the waits are in restart_syscall.
	all := []*container{parent}
	for range 3 {
		all = append(all, node.Fork(node.Prepare(parent.ID), b))
	}
	for _, c := range all {
		c.Do("join")
	}
}

func TestWaitsAreNeverInterrupted(t *testing.T) {
	generations(t, newBundle(t, "/app/waiters"), "check", "wake")
}

func TestChildsMemoryBehavesAsLinuxs(t *testing.T) {
	hereAndThere(t, func(t *testing.T, origin, target *node) {
		b := newBundle(t, "/app/mappings")
		parent := origin.Warm(b)
		ref := origin.Prepare(parent.ID)
		everything := []string{"contents", "protection", "subprocess", "dontneed", "remap", "remapped", "grow"}
		parent.Do(everything...)

		// Each first with no page present, and then all in one child.
		for _, commands := range [][]string{{"subprocess"}, {"advise", "dontneed"}, {"remap", "remapped"}, {"protection"}, {"wiped"}, everything} {
			child := target.Fork(ref, b)
			child.Do(commands...)
			child.Finish()
		}

		middle := target.Fork(ref, b)
		middle.Do("dontneed", "remap")
		origin.Fork(target.Prepare(middle.ID), b).Do("remapped", "discarded", "protection", "subprocess")
	})
}

func TestChildCanFork(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), heapBundle(t, 8)
	child := target.Fork(origin.Prepare(origin.Warm(b).ID), b)
	for range 20 {
		child.Do("fork 1")
	}
	child.Do("check 1")
}

func TestChildCanBePreparedInTurn(t *testing.T) {
	nodes := []*node{newNode(t), newNode(t), newNode(t)}
	b := heapBundle(t, 32)
	current, holder := nodes[0].Warm(b), nodes[0]

	// Hop i writes generation 10+i to the i'th run of 16 pages.
	const hops = 5
	for hop := range hops {
		current.Do(fmt.Sprintf("fill %d %d 16", 10+hop, 16*hop))
		ref := holder.Prepare(current.ID)
		if seed := holder.AwaitDrained(ref); hop > 0 && (seed.StoreBytes+seed.HeldBytes > mib || seed.MemoryBytes < 32*mib) {
			t.Fatalf("hop %d stores %d of its %d bytes", hop, seed.StoreBytes+seed.HeldBytes, seed.MemoryBytes)
		}
		next := nodes[(hop+1)%len(nodes)]
		child := next.Fork(ref, b)
		child.Do("check 1 8000 1")

		current.Do("fill 99 0 128")
		current.Finish()
		holder.Runm("seed", "reclaim", ref).OK()
		current, holder = child, next
	}
	for hop := range hops {
		current.Do(fmt.Sprintf("check %d %d 16", 10+hop, 16*hop))
	}
	current.Do(fmt.Sprintf("check 1 %d %d", 16*hops, 32*256-16*hops))

	current.Finish()
	for _, n := range nodes {
		n.AwaitNoSeeds()
	}
}

func TestChildIsAnOrdinaryContainer(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	ref := node.Prepare(node.Warm(b).ID)
	own := newBundle(t, "/no/such/program").Edit(func(s *specs.Spec) { s.Hostname = "child" })

	child := node.Create(own, "--fork-from", ref)
	state := node.State(child.ID)
	if f := state.Fork; state.Status != specs.StateCreated || f.Way != "lean" || f.Engine != expectedEngine() || f.Transport != "local" ||
		!strings.HasPrefix(ref, f.Seed) || f.Seed == ref || !slices.Contains(f.Pooled, "network") {
		t.Fatalf("state is %s, with %+v", state.Status, f)
	}
	node.Runm("start", child.ID).OK()
	node.Runm("start", child.ID).Fails("already running")
	child.Answers("os.getpid(), socket.gethostname()", "(1, 'child')")
	child.Answers(`os.readlink("/proc/self/exe") == os.path.realpath(sys.executable)`, "True")

	if got := node.Runm("exec", child.ID, "cat", "/proc/1/cmdline").OK(); !strings.Contains(got, "holder.py") {
		t.Errorf("exec saw the command line %q", got)
	}
	if got := node.Runm("ps", "--format", "json", child.ID).OK(); got != fmt.Sprintf("[%d]", state.Pid) {
		t.Errorf("ps printed %s", got)
	}
	node.Runm("update", "--pids-limit", "50", child.ID).OK()
	node.Runm("events", "--stats", child.ID).OK()
	node.Runm("pause", child.ID).OK()
	node.AwaitStatus(child.ID, "paused")
	node.Runm("resume", child.ID).OK()
	child.Answers("6 * 7", "42")

	if children := node.Inspect(ref).Children; children != 1 {
		t.Errorf("the seed has %d children", children)
	}
	node.Runm("kill", child.ID, "KILL").OK()
	node.AwaitStatus(child.ID, specs.StateStopped)
	node.Runm("delete", child.ID).OK()
}

func TestChildsClocksNeverStepBack(t *testing.T) {
	const ahead = 1_000_000
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) {
		s.Linux.Namespaces = append(s.Linux.Namespaces, specs.LinuxNamespace{Type: specs.TimeNamespace})
		s.Linux.TimeOffsets = map[string]specs.LinuxTimeOffset{"monotonic": {Secs: ahead}, "boottime": {Secs: 2 * ahead}}
	}))
	parent.Answers("bool(then := (time.monotonic(), time.clock_gettime(time.CLOCK_BOOTTIME)))", "True")

	child := node.Fork(node.Prepare(parent.ID), pythonBundle(t, "holder.py"))
	child.Answers("0 < time.monotonic() - then[0] < 1000, 0 < time.clock_gettime(time.CLOCK_BOOTTIME) - then[1] < 1000", "(True, True)")
	var uptime float64
	if _, err := fmt.Sscan(node.Runm("exec", child.ID, "cat", "/proc/uptime").OK(), &uptime); err != nil || uptime < 2*ahead {
		t.Errorf("exec saw an uptime of %v (%v)", uptime, err)
	}
}

// One that the parent wrote is paged from the seed's copy, if it is this large.
func TestMappedFilesKeepTheirHoles(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	parent := node.Warm(b)
	parent.Evaluates(`os.pwrite(fd := os.open("/tmp/sparse", os.O_RDWR | os.O_CREAT), b"x" * (2 << 20), 30 << 20)`)
	parent.Evaluates(`setattr(m := libc.mmap, "restype", ctypes.c_void_p), (p := m(None, 32 << 20, mmap.PROT_READ, mmap.MAP_PRIVATE, fd, 0)), os.close(fd)`)
	node.Fork(node.Prepare(parent.ID), b).Answers(`ctypes.string_at(p + (30 << 20) - 1, 2), "/tmp/sparse" in open("/proc/self/maps").read()`, `(b'\x00x', False)`)
}

func TestMappedFilesComeFromTheSeedWhereTheRootDiffers(t *testing.T) {
	hereAndThere(t, func(t *testing.T, origin, target *node) {
		dir, parents := volume(t, map[string]string{"library": "old"})
		parent := origin.Warm(pythonBundle(t, "holder.py").Edit(parents))
		parent.Answers(`bool(m := libc.mmap) and setattr(m, "restype", ctypes.c_void_p)`, "None")
		parent.Answers(`bool(p := m(None, 3, mmap.PROT_READ, mmap.MAP_PRIVATE, fd := os.open("/data/library", 0), 0)), os.close(fd)`, "(True, None)")
		ref := origin.Prepare(parent.ID)
		parent.Finish()

		const mapped = `ctypes.string_at(p, 3), "/data/library" in open("/proc/self/maps").read()`
		for text, want := range map[string]string{"old": "(b'old', True)", "new": "(b'old', False)"} {
			_, own := volume(t, map[string]string{"library": text})
			target.Fork(ref, pythonBundle(t, "holder.py").Edit(own)).Answers(mapped, want)
		}
		must(t, os.RemoveAll(dir))
		target.Fork(ref, pythonBundle(t, "holder.py")).Answers(mapped, "(b'old', False)")
	})
}
