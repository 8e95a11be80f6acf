package integration

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
)

// These containers take all that they can of their node's daemon.

// Asker runs holder.py with a fork socket. There ask sends a line, or a prepare, and
// returns the answer.
func (n *node) Asker(b *bundle, name string) *container {
	n.t.Helper()
	c := n.Warm(b.Edit(annotated("fork-seed", name)))
	c.Evaluates(
		`dial := lambda: (s := socket.socket(socket.AF_UNIX), s.connect(os.environ["RUNM_FORK_SOCKET"]))[0]`,
		`ask := lambda line=b'{"op":"prepare"}\n': (s := dial(), s.send(line), s.recv(9999).decode().strip())[2]`,
	)
	return c
}

// Hears requires the phrase in the answer to a question.
func (c *container) Hears(question, phrase string) {
	c.t.Helper()
	if answer := c.Ask(question); !strings.Contains(answer, phrase) {
		c.t.Fatalf("%s: got %q, want %q in it", question, answer, phrase)
	}
}

// MapSparse maps a new file that is all holes, privately, as the variable m.
func (c *container) MapSparse(size int, prot string) {
	c.t.Helper()
	c.Evaluates(fmt.Sprintf(`f := open("/data/" + os.urandom(8).hex(), "w+"), f.truncate(%d), m := mmap.mmap(f.fileno(), 0, mmap.MAP_PRIVATE | %d, %s)`, size, unix.MAP_NORESERVE, prot))
}

const readOnly, readWrite = "mmap.PROT_READ", "mmap.PROT_READ | mmap.PROT_WRITE"

func withMemoryLimit(bytes int64) func(*specs.Spec) {
	return func(s *specs.Spec) { s.Linux.Resources.Memory = &specs.LinuxMemory{Limit: &bytes} }
}

func (n *node) LimitDescriptors(count uint64) {
	n.t.Helper()
	must(n.t, unix.Prlimit(n.DaemonPid(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: count, Max: count}, nil))
}

func (n *node) ReadySeeds() []control.SeedInfo {
	n.t.Helper()
	return slices.DeleteFunc(n.Seeds(), func(s control.SeedInfo) bool { return s.Status != "ready" })
}

func TestConnectionsToAForkSocketCostTheDaemonNothing(t *testing.T) {
	const connections = 1000
	node := newNode(t)
	greedy := node.Asker(pythonBundle(t, "holder.py"), "greedy")
	greedy.Hears(`ask(b" " * 5000)`, "more than 4096 bytes")
	greedy.Evaluates(fmt.Sprintf(`idle := [dial() for _ in range(%d)]`, connections))

	node.Asker(pythonBundle(t, "holder.py"), "other").Hears("ask()", `"role":"parent"`)
	if fds, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", node.DaemonPid())); err != nil || len(fds) > connections/2 {
		t.Errorf("the daemon has %d descriptors (%v)", len(fds), err)
	}
	node.StopDaemon()
}

func TestContainersSeedsStayWithinItsBudget(t *testing.T) {
	_, data := volume(t, nil)
	node := newNode(t)
	c := node.Asker(pythonBundle(t, "holder.py").Edit(data, withMemoryLimit(128*mib)), "web")

	// A seed takes all of a private mapping that has one written page.
	c.MapSparse(1<<40, readWrite)
	c.Evaluates(`m.write(b"x")`)
	c.Hears("ask()", "more than 1024 MiB; give it a higher memory limit")
	node.Runm("checkpoint", "--remote-prepare", c.ID).Fails("all of this machine's memory")
	// No shadow holds this, so it is copied during the pause.
	c.Evaluates(`m.madvise(mmap.MADV_DONTFORK)`)
	c.Hears("ask()", "more than 1024 MiB; give it a higher memory limit")
	c.MapSparse(1<<40, readOnly)
	c.Hears("ask()", "more than 1024 MiB of holes")
	node.AwaitNoSeeds()

	c.MapSparse(520*mib, readWrite)
	c.Evaluates(`m.write(b"x")`)
	c.Hears("ask()", `"role":"parent"`)
	c.Hears("ask()", `"role":"parent"`)
	if seeds := node.ReadySeeds(); len(seeds) != 1 || seeds[0].Name != "web" {
		t.Errorf("the node keeps %+v", seeds)
	}
}

func TestChildCannotMakeItsNodeStoreWithoutEnd(t *testing.T) {
	_, data := volume(t, nil)
	node, b := newBareNode(t), pythonBundle(t, "holder.py").Edit(data)
	node.flags = []string{"--cache-size", "16MiB"}
	node.StartDaemon()
	parent := node.Asker(b, "web")
	parent.MapSparse(1<<40, readOnly)
	// The file's name goes, so children page it from the seed.
	parent.Evaluates(`os.unlink(f.name), setattr(libc.mmap, "restype", ctypes.c_void_p)`,
		`base := libc.mmap(None, ctypes.c_size_t(len(m)), mmap.PROT_READ, mmap.MAP_PRIVATE, f.fileno(), None), m.close(), f.close()`)
	parent.Hears("ask()", `"role":"parent"`)
	restarts["killed"](node)

	child := node.Fork("web", pythonBundle(t, "holder.py"))
	child.Hears("ctypes.string_at(base, 1)", `"role":"child"`)
	child.Expect(`b'\x00'`)
	child.Send("any(ctypes.string_at(base + (i << 12), 1)[0] for i in range(1 << 16))")
	child.ExpectKilled("raise --cache-size")
}

func TestContainerCannotTakeTheDaemonsDescriptorsWithItsSeeds(t *testing.T) {
	node := newNode(t)
	node.LimitDescriptors(4096)
	for what, each := range map[string]string{
		"processes":     `os.posix_spawn("/bin/sleep", ["sleep", "inf"], {})`,
		"mapped files":  `(f := open(f"/tmp/{i}", "w+"), libc.mmap(None, 1, mmap.PROT_READ, mmap.MAP_PRIVATE, f.fileno(), None))[1]`,
		"deleted files": `mmap.mmap(-1, 1)`,
	} {
		c := node.Asker(pythonBundle(t, "holder.py"), "web")
		c.Evaluates(`kept := [` + each + ` for i in range(1025)]`)
		c.Hears("ask()", "more than 1024 "+what)
		c.Finish()
	}
}

func TestContainerThatIsStartedAgainKeepsNoMoreSeeds(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	running := node.Asker(b, "web")
	running.Hears("ask()", `"role":"parent"`)
	for range 3 {
		c := node.Asker(b, "web")
		c.Answers(`all("parent" in ask() for _ in range(3))`, "True")
		c.Finish()
	}
	eventually(t, func() error {
		if left, _ := os.ReadDir(node.Dir + "/sockets"); len(left) != 1 {
			return fmt.Errorf("the node has the fork sockets %v", left)
		}
		return nil
	})
	restarts["killed"](node)
	running.Hears("ask()", `"role":"parent"`)

	seeds := node.ReadySeeds()
	ofOthers := slices.DeleteFunc(slices.Clone(seeds), func(s control.SeedInfo) bool { return s.Parent.ID == running.ID })
	if len(seeds) != 6 || len(ofOthers) != 4 {
		t.Errorf("the node keeps %d seeds, and %d are of containers that have exited", len(seeds), len(ofOthers))
	}
}

// userNode returns a node on the engine that serves faults in the daemon.
func userNode(t *testing.T) *node {
	n := newBareNode(t)
	n.StartDaemon("--engine", "user")
	return n
}

func TestChildThatForksWithoutEndIsKilledAlone(t *testing.T) {
	node, b := userNode(t), newBundle(t, "/app/hog", "1")
	node.LimitDescriptors(1024)
	ref := node.Prepare(node.Warm(b).ID)
	modest, greedy := node.Fork(ref, b), node.Fork(ref, b)
	modest.Do("spawn 120", "pass 300")
	greedy.Send("spawn 1000")
	greedy.ExpectKilled("more than 128 processes")
	modest.Do("pass 10")
}

func TestChildThatShredsItsMemoryIsKilled(t *testing.T) {
	node, b := userNode(t), newBundle(t, "/app/hog", "128")
	child := node.Fork(node.Prepare(node.Warm(b).ID), b)
	child.Do("shred")
	child.Send("spawn 1000")
	child.ExpectKilled("pieces")
}

func TestChildThatFaultsWithoutEndHoldsNobodyUp(t *testing.T) {
	node, hog, b := newNode(t), newBundle(t, "/app/hog", "4"), heapBundle(t, 16)
	parent := node.Warm(b)
	node.Fork(node.Prepare(node.Warm(hog).ID), hog).Do("storm 32")
	node.Fork(node.Prepare(parent.ID), b).Do("check 1")
	node.StopDaemon()
}
