package main

import (
	_ "embed" // for the workload
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

const (
	mib  = 1 << 20
	page = 4096
)

//go:embed workload.py
var script []byte

// A workload is workload.py with a heap of some size, or else one of the paper's.
type workload struct {
	name    string
	bytes   int
	command string // the paper's only
}

var (
	hello   = workload{name: "Python hello"}
	bigHeap = workload{name: "1 GiB heap", bytes: 1024 * mib}
)

func readRequest(offset, length int) string { return fmt.Sprint("read ", offset, " ", length) }

// request is what a child is asked when only its start is measured: one page
// from the middle of the heap, if there is one.
func (w workload) request() string { return readRequest(w.bytes/2, page) }

func (w workload) bundle() (*testbed.Bundle, error) {
	if w.command != "" {
		return w.paperBundle()
	}
	return testbed.NewPythonBundle(script, strconv.Itoa(w.bytes/mib))
}

// A bench holds what one measure has set up.
type bench struct {
	options
	cluster *testbed.Cluster
	undo    []func() error
}

func (b *bench) onClose(f func() error) { b.undo = append(b.undo, f) }

func (b *bench) close() error {
	var errs []error
	for _, undo := range slices.Backward(b.undo) {
		errs = append(errs, undo())
	}
	return errors.Join(errs...)
}

// scoped runs f, and removes what f has set up, but nothing older.
func (b *bench) scoped(f func(*bench) error) error {
	inner := &bench{options: b.options, cluster: b.cluster}
	err := f(inner)
	return errors.Join(err, inner.close())
}

// runsOf gives more to the workloads whose calls are short.
func (b *bench) runsOf(w workload) int {
	if slices.Contains([]workload{hello, python("hello", 0), python("json", 0), python("chameleon", 0)}, w) {
		return b.runs
	}
	return b.heavyRuns
}

// A runtime is runm or a peer, on a node of its own.
type runtime struct {
	node    *testbed.Node
	command func(args ...string) *exec.Cmd
}

// runm starts a node that has seen nothing yet.
func (b *bench) runm() (runtime, error) { return b.runmWith() }

func (b *bench) runmWith(flags ...string) (runtime, error) {
	key, err := b.cluster.Key()
	if err != nil {
		return runtime{}, err
	}
	n, err := b.cluster.AddNode()
	if err != nil {
		return runtime{}, err
	}
	b.onClose(n.Close)
	return runtime{n, n.Command}, n.StartDaemon(key, flags...)
}

// runmWithout starts one that has optimisations turned off.
func (b *bench) runmWithout(optimisations string, flags ...string) (runtime, error) {
	if err := os.Setenv("RUNM_WITHOUT", optimisations); err != nil {
		return runtime{}, err
	}
	defer os.Unsetenv("RUNM_WITHOUT")
	return b.runmWith(flags...)
}

// spareless starts one that builds each child when it is asked for.
func (b *bench) spareless() (runtime, error) { return b.runmWithout("spares") }

func (b *bench) runc() (runtime, error) { return b.peer("runc") }
func (b *bench) crun() (runtime, error) { return b.peer("crun") }

func (b *bench) peer(program string) (runtime, error) {
	n, err := b.cluster.AddNode()
	if err != nil {
		return runtime{}, err
	}
	b.onClose(n.Close)
	return runtime{n, func(args ...string) *exec.Cmd {
		return exec.Command(program, append([]string{"--root", n.Root}, args...)...)
	}}, nil
}

var lastID int

func newID() string {
	lastID++
	return fmt.Sprint("bench", lastID)
}

// A parent is a workload that has warmed up, and waits for requests.
type parent struct {
	*testbed.Process
	runtime
	id, bundle string
	warmUp     time.Duration // from the command's start to "ready"
}

// warm starts the workload cold, on a new node of one runtime.
func (b *bench) warm(newRuntime func(*bench) (runtime, error), w workload, edits ...func(*specs.Spec)) (*parent, error) {
	rt, err := newRuntime(b)
	if err != nil {
		return nil, err
	}
	bundle, err := w.bundle()
	if err == nil {
		err = bundle.Edit(edits...)
	}
	if err != nil {
		return nil, err
	}
	settle()
	p := &parent{runtime: rt, id: newID(), bundle: bundle.Dir}
	if p.Process, err = rt.node.Start(rt.command("run", "--bundle", p.bundle, p.id)); err != nil {
		return nil, err
	}
	b.onClose(func() error {
		defer p.Close()
		return finish(p.Process)
	})
	err = p.Expect("ready")
	p.warmUp = time.Since(p.Started)
	for i := 0; i < 2 && w.command != "" && err == nil; i++ {
		_, err = way(p.itself).take(b, newCall())
	}
	return p, err
}

// finish ends a workload by ending its input.
func finish(p *testbed.Process) error {
	if err := p.CloseStdin(); err != nil && !errors.Is(err, os.ErrClosed) {
		return err
	}
	return p.Succeed()
}

// An origin is a parent, and what its copies start from.
type origin struct {
	*parent
	imageDir string        // if runc runs it
	ref      string        // of its seed, if runm runs it
	args     []string      // the command that starts a copy, less the id
	took     time.Duration // to prepare or checkpoint it
}

// seed prepares a new parent under runm, and waits until it is drained.
func (b *bench) seed(w workload) (*origin, error) { return b.seedOn((*bench).runm, w) }

func (b *bench) seedOn(newRuntime func(*bench) (runtime, error), w workload, edits ...func(*specs.Spec)) (*origin, error) {
	o, err := b.prepared(w, newRuntime, edits...)
	if err == nil {
		_, err = o.node.AwaitDrained(o.ref)
	}
	return o, err
}

func (b *bench) prepared(w workload, newRuntime func(*bench) (runtime, error), edits ...func(*specs.Spec)) (*origin, error) {
	p, err := b.warm(newRuntime, w, edits...)
	if err != nil {
		return nil, err
	}
	o := &origin{parent: p}
	if o.ref, o.took, err = p.timed("checkpoint", "--remote-prepare", p.id); err != nil {
		return nil, err
	}
	o.args = []string{"run", "--fork-from", o.ref, "--bundle", p.bundle}
	return o, nil
}

// image checkpoints a new parent under runc. The image is on a tmpfs, so that
// CRIU never waits for a disk.
func (b *bench) image(w workload) (*origin, error) {
	p, err := b.warm((*bench).runc, w, testbed.ForCRIU)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("/run", "image-")
	if err != nil {
		return nil, err
	}
	b.onClose(func() error { return os.RemoveAll(dir) })
	o := &origin{parent: p, imageDir: dir, args: []string{"restore", "--image-path", dir, "--bundle", p.bundle}}
	_, o.took, err = p.timed("checkpoint", "--leave-running", "--image-path", dir, p.id)
	return o, err
}

// timed runs a command to its end, and returns its output and its time.
func (rt runtime) timed(args ...string) (string, time.Duration, error) {
	settle()
	start := time.Now()
	out, err := rt.node.Output(rt.command(args...))
	return out, time.Since(start), err
}

// firstOutput starts a copy with a request waiting, and times it from the
// command's start to an answer, which must be the one that the parent gives.
func (o *origin) firstOutput(on runtime, request string) (float64, error) {
	want, err := o.Ask(request)
	if err != nil {
		return 0, err
	}
	settle()
	child, err := on.node.Start(on.command(slices.Concat(o.args, []string{newID()})...), request)
	if err != nil {
		return 0, err
	}
	defer child.Close()
	if err := child.Expect(want); err != nil {
		return 0, err
	}
	took := time.Since(child.Started)
	return millis(took), finish(child)
}
