package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/testbed"
)

// engine is the memory engine under test. Empty leaves the choice to the daemons.
var engine = os.Getenv("RUNM_TEST_ENGINE")

// racing is set by `make test-race`, whose programs are slow and large.
var racing = os.Getenv("GORACE") != ""

func expectedEngine() string {
	if engine != "" && engine != "auto" {
		return engine
	}
	if _, err := os.Stat("/dev/mitosis"); err == nil {
		return "kernel"
	}
	return "user"
}

// A node is one machine. Its own methods fail the test rather than return an
// error, and all that it ran goes when the test ends.
type node struct {
	*testbed.Node
	t     *testing.T
	flags []string // of each of its daemons
}

// newNode returns a node whose daemon runs, with the cluster key.
func newNode(t *testing.T) *node {
	t.Helper()
	n := newBareNode(t)
	n.StartDaemon()
	return n
}

// newForeignNode returns a node whose daemon has a key that no other has.
func newForeignNode(t *testing.T) *node {
	t.Helper()
	key, err := cluster.NewKey()
	must(t, err)
	n := newBareNode(t)
	must(t, n.Node.StartDaemon(key))
	return n
}

// newBareNode returns a node with no daemon: runm starts one if it needs one.
func newBareNode(t *testing.T) *node {
	t.Helper()
	n, err := cluster.AddNode()
	must(t, err)
	t.Cleanup(func() {
		if err := n.Close(); err != nil {
			t.Errorf("close %s: %v", n.Name, err)
		}
		if log := n.DaemonLog() + readFile(t, filepath.Join(n.Dir, "daemon.log")); t.Failed() && log != "" {
			t.Logf("the daemon of %s said:\n%s", n.Name, log)
		}
	})
	return &node{Node: n, t: t}
}

// StartDaemon starts the daemon, or starts it again, with the cluster key.
func (n *node) StartDaemon(flags ...string) {
	n.t.Helper()
	key, err := cluster.Key()
	must(n.t, err)
	if flags = slices.Concat(n.flags, flags); engine != "" {
		flags = append([]string{"--engine", engine}, flags...)
	}
	must(n.t, n.Node.StartDaemon(key, flags...))
}

func (n *node) StopDaemon() { n.t.Helper(); must(n.t, n.Node.StopDaemon()) }
func (n *node) CutLink()    { n.t.Helper(); must(n.t, n.Node.CutLink()) }
func (n *node) MendLink()   { n.t.Helper(); must(n.t, n.Node.MendLink()) }

func (n *node) KillDaemon() { n.t.Helper(); must(n.t, n.Node.KillDaemon()) }

func (n *node) DaemonPid() int {
	n.t.Helper()
	pid, err := n.Node.DaemonPid()
	must(n.t, err)
	return pid
}

// A result is what a finished runm command left: Stdout, Stderr and Code.
type result struct {
	testbed.Result
	t    *testing.T
	args []string
}

// Runm runs runm to its end, with no input.
func (n *node) Runm(args ...string) result {
	n.t.Helper()
	r, err := n.Node.Run(n.Command(args...))
	must(n.t, err)
	return result{r, n.t, args}
}

// OK requires exit code 0, and returns stdout without its last newline.
func (r result) OK() string {
	r.t.Helper()
	if r.Code != 0 {
		r.t.Fatalf("runm %q: exit code %d\n%s%s", r.args, r.Code, r.Stdout, r.Stderr)
	}
	return strings.TrimSuffix(r.Stdout, "\n")
}

// Fails requires another exit code than 0, and each of the phrases on stderr.
func (r result) Fails(phrases ...string) {
	r.t.Helper()
	if r.Code == 0 {
		r.t.Fatalf("runm %q succeeded\n%s%s", r.args, r.Stdout, r.Stderr)
	}
	for _, phrase := range phrases {
		if !strings.Contains(r.Stderr, phrase) {
			r.t.Fatalf("runm %q failed without saying %q:\n%s", r.args, phrase, r.Stderr)
		}
	}
}

// Lists requires each phrase on stdout.
func (r result) Lists(phrases ...string) {
	r.t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(r.Stdout, phrase) {
			r.t.Errorf("runm %q did not list %q:\n%s%s", r.args, phrase, r.Stdout, r.Stderr)
		}
	}
}

// JSON requires exit code 0, and decodes stdout into v.
func (r result) JSON(v any) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.OK()), v); err != nil {
		r.t.Fatalf("runm %q: %v\n%s", r.args, err, r.Stdout)
	}
}

// Start starts runm, and does not wait for it.
func (n *node) Start(args ...string) *process {
	n.t.Helper()
	p, err := n.Node.Start(n.Command(args...))
	must(n.t, err)
	n.t.Cleanup(p.Close)
	return &process{p, n.t}
}

var lastID atomic.Int64

// newID returns a container id that no node has used. Nodes share the cgroup
// tree, where ids name cgroups.
func newID() string { return fmt.Sprint("c", lastID.Add(1)) }

// Run starts `runm run` in the foreground. The container is known to exist only
// once it has printed something.
func (n *node) Run(b *bundle, flags ...string) *container {
	n.t.Helper()
	return n.launch("run", b, flags)
}

// Fork is Run for a child of the seed.
func (n *node) Fork(ref string, b *bundle, flags ...string) *container {
	n.t.Helper()
	return n.launch("run", b, append([]string{"--fork-from", ref}, flags...))
}

// Create runs `runm create` to its end. The container keeps the pipes.
func (n *node) Create(b *bundle, flags ...string) *container {
	n.t.Helper()
	c := n.launch("create", b, flags)
	c.ExpectExit(0)
	return c
}

func (n *node) launch(verb string, b *bundle, flags []string) *container {
	n.t.Helper()
	id := newID()
	c := &container{n.Start(slices.Concat([]string{verb, "--bundle", b.Dir}, flags, []string{id})...), id}
	n.t.Cleanup(func() { n.Runm("delete", "--force", id) })
	return c
}

// Prepare makes a seed of the container, and returns its ref.
func (n *node) Prepare(id string, flags ...string) string {
	n.t.Helper()
	ref := n.Runm(slices.Concat([]string{"checkpoint", "--remote-prepare"}, flags, []string{id})...).OK()
	if ref == "" || strings.ContainsAny(ref, " \n") {
		n.t.Fatalf("checkpoint printed %q, want one ref", ref)
	}
	return ref
}

// Inspect returns what the node knows of a seed.
func (n *node) Inspect(ref string) testbed.Seed {
	n.t.Helper()
	seed, err := n.Node.Inspect(ref)
	must(n.t, err)
	return seed
}

// AwaitDrained waits until a seed no longer needs its parent's container.
func (n *node) AwaitDrained(ref string) testbed.Seed {
	n.t.Helper()
	seed, err := n.Node.AwaitDrained(ref)
	must(n.t, err)
	return seed
}

// containerState is the output of `runm state`.
type containerState struct {
	specs.State
	Fork *struct {
		Seed, Way, Engine, Transport string
		Pooled                       []string
	}
}

func (n *node) State(id string) containerState {
	n.t.Helper()
	var state containerState
	n.Runm("state", id).JSON(&state)
	return state
}

// AwaitStatus waits until the container exists and has the status.
func (n *node) AwaitStatus(id string, want specs.ContainerState) {
	n.t.Helper()
	eventually(n.t, func() error {
		var state specs.State
		r := n.Runm("state", id)
		if json.Unmarshal([]byte(r.Stdout), &state) != nil || state.Status != want {
			return fmt.Errorf("%s is not %s: %s%s", id, want, r.Stdout, r.Stderr)
		}
		return nil
	})
}

// AwaitAsleep waits until a container's main thread is blocked.
func (n *node) AwaitAsleep(id string) {
	n.t.Helper()
	dir := procfs.Process(n.State(id).Pid)
	eventually(n.t, func() error {
		stat, err := dir.Stat()
		if err == nil && stat.State != 'S' {
			return errors.New("it is awake")
		}
		return err
	})
}

// readFile returns "" for a file that has gone, as those in /proc do.
func readFile(t *testing.T, path string) string {
	t.Helper()
	b, err := os.ReadFile(path)
	if !errors.Is(err, os.ErrNotExist) && !errors.Is(err, unix.ESRCH) {
		must(t, err)
	}
	return string(b)
}
