package node

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/runc/libcontainer/utils"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/stub"
)

// brood is the children of one Fork request. They are the daemon's own.
type brood struct {
	*node
	control.ForkRequest
	session   *control.Session
	seed      *seed
	blueprint *blueprint
	began     time.Time
	built     atomic.Int64
	reporting sync.Mutex

	// Each channel has a slot for every child that may be in that state.
	existing, building, running chan struct{}
}

func (n *node) fork(ctx context.Context, session *control.Session, r control.ForkRequest) (control.None, error) {
	session.Linger() // The caller follows its children to the next daemon.
	orphans, started, err := n.rejoin(session, &r)
	if err != nil {
		return control.None{}, err
	}
	b := &brood{node: n, ForkRequest: r, session: session, began: time.Now()}
	b.running = make(chan struct{}, max(min(cmp.Or(r.Parallel, r.Count), r.Count), len(orphans)))
	var inherited sync.WaitGroup
	defer inherited.Wait()
	for _, o := range orphans {
		b.running <- struct{}{}
		b.Seed = control.Seed{Word: o.seed.ref.Secret()} // Its name may have passed to another.
		inherited.Go(func() {
			defer give(b.running)
			b.await(ctx, o)
		})
	}
	if b.Count -= started; b.Count <= 0 && r.Rejoin != nil {
		return control.None{}, nil
	}
	if b.Count < 1 || r.Parallel < 0 || r.Token == "" || len(session.Files) != 3 {
		return control.None{}, errors.New("a fork takes a count of 1 or more, a token, and stdin, stdout and stderr")
	}
	if b.seed, err = n.openSeed(ctx, b.Seed); err == nil {
		defer b.seed.release()
		err = b.findBlueprint()
	}
	if err != nil {
		n.metrics.Forks.Note(b.began, err)
		return control.None{}, err
	}
	return control.None{}, b.raise(ctx)
}

func (b *brood) findBlueprint() error {
	b.blueprint = b.seed.blueprint
	if b.Bundle != "" {
		spec, err := bundle.Load(b.Bundle)
		if err != nil {
			return err
		}
		b.blueprint = newBlueprint(b.Bundle, spec, bundle.Options{SystemdCgroup: b.SystemdCgroup})
	}
	if b.blueprint == nil {
		return errors.New("the seed is another node's, or was imported, and its configuration stays where it was prepared; give a bundle with --bundle")
	}
	if b.Bundle == "" && !b.blueprint.hasRoot() {
		return errors.New("the parent's root has gone, as an engine's does with its container; fork through the engine, or give a bundle with --bundle")
	}
	return b.noteRoot(b.Root)
}

// raise runs all the children. The next ones are built while the last ones run.
// After a failure no more start, and those that run are left to finish.
func (b *brood) raise(ctx context.Context) error {
	// A builder spends much of its time waiting for the kernel.
	builders := 2 * runtime.GOMAXPROCS(0)
	b.building = make(chan struct{}, builders)
	b.existing = make(chan struct{}, cap(b.running)+builders+2)

	starting, halt := context.WithCancelCause(ctx)
	defer halt(nil)
	var children sync.WaitGroup
	for i := 0; i < b.Count && take(starting, b.existing) && take(starting, b.building); i++ {
		began := b.began
		if i > 0 {
			began = time.Now()
		}
		children.Go(func() {
			defer give(b.existing)
			if err := b.live(ctx, starting, began); err != nil {
				halt(err)
			}
		})
	}
	children.Wait()
	return context.Cause(starting)
}

func take(ctx context.Context, slots chan<- struct{}) bool {
	select {
	case slots <- struct{}{}:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

func give(slots <-chan struct{}) { <-slots }

// live is one child, from its shell to its removal.
func (b *brood) live(ctx, starting context.Context, began time.Time) error {
	var ahead *spare
	kind, again := b.spareKind()
	if again {
		ahead, again = b.spares.take(kind)
	}
	if ahead != nil && !ahead.serves(starting, b.blueprint) {
		b.background.Go(ahead.discard)
		ahead = nil
	}
	c, err := b.build(starting, ahead)
	b.metrics.Forks.Note(began, err)
	give(b.building)
	if b.built.Add(1) == int64(b.Count) { // Else a child could not end its own output.
		control.CloseFiles(b.session.Files)
	}
	if err != nil {
		ahead.discard()
		return err
	}
	if err := b.start(ctx, starting, c); err != nil {
		defer ahead.free()
		defer close(c.reported)
		c.kill(nil)
		<-c.exited
		reap(c.pid)
		b.deleteOrphan(c.Container)
		return err
	}
	b.session.Emit(control.Event{ID: c.ID, Pid: c.pid})
	if again {
		b.replenish(kind, b.blueprint, c, ahead)
	}
	return b.follow(ctx, c)
}

// start lets a child run, when it is its turn.
func (b *brood) start(ctx, starting context.Context, c *liveChild) error {
	if !take(starting, b.running) {
		return context.Cause(starting)
	}
	if err := b.seed.whyGone(); err != nil {
		return err
	}
	b.steps.RLock()
	defer b.steps.RUnlock()
	if c.spare {
		return c.start(ctx)
	}
	return child.Start(c.Root, c.ID, func() error { return c.start(ctx) })
}

// follow waits for a child's exit, and removes it.
func (b *brood) follow(ctx context.Context, c *liveChild) error {
	cancel := context.AfterFunc(ctx, func() { c.kill(nil) })
	<-c.exited
	cancel()
	give(b.running)

	// Until the caller has heard, the next daemon must be able to tell it.
	defer close(c.reported)
	exit := control.Event{ID: c.ID, Pid: c.pid, Exited: true, Status: reap(c.pid)}
	if exit.Status != 0 {
		exit.Reason = child.Reason(c.Root, c.ID)
	}
	err := child.Destroy(c.Root, c.ID)
	if err != nil {
		b.deleteOrphan(c.Container)
	}
	b.reportExit(c, exit)
	return err
}

// reportExit tells the caller, and takes the child out of the ledger. It does so for
// one at a time, so the next daemon can find only the last that the caller heard of.
func (b *brood) reportExit(c *liveChild, exit control.Event) {
	b.reporting.Lock()
	defer b.reporting.Unlock()
	b.session.Emit(exit)
	c.forget()
}

// build makes a child, as far as the created state: of the spare, unless that is nil.
func (b *brood) build(ctx context.Context, ahead *spare) (*liveChild, error) {
	b.steps.RLock()
	defer b.steps.RUnlock()
	defer b.seed.beginChild()()
	if err := b.admit(ctx, b.seed, b.began); err != nil {
		return nil, err
	}
	if ahead != nil {
		return ahead.claim(b)
	}
	return b.create(ctx)
}

func (b *brood) create(ctx context.Context) (*liveChild, error) {
	container, plan := control.Container{Root: b.Root, ID: newChildID()}, b.blueprint
	if b.ForkSocket != nil {
		prepare := *b.ForkSocket
		prepare.Container, prepare.Own = container, true
		f, err := b.newForkSocket(prepare)
		if err != nil {
			return nil, err
		}
		defer b.runForkSocket(f)()
		plan = plan.withForkSocket(f.Dir)
	}
	r, err := plan.request(container.Root, container.ID)
	if err != nil {
		return nil, err
	}
	building, err := ledger.New(buildKind, container)
	if err != nil {
		return nil, err
	}
	defer building.Close()
	r.Process.Stdin, r.Process.Stdout, r.Process.Stderr = b.session.Files[0], b.session.Files[1], b.session.Files[2]
	c := &liveChild{Container: container, seed: b.seed, blueprint: b.blueprint, brood: b.Token, eager: b.Eager, reported: make(chan struct{})}
	b.equip(ctx, &r, c, b.adopt)
	process, err := child.Create(ctx, r)
	if err != nil {
		close(c.reported)
		b.deleteOrphan(container)
		return nil, fmt.Errorf("start a child: %w", err)
	}
	process.Close()
	return c, nil
}

func newChildID() string {
	const length = 12
	return broodPrefix + strings.ToLower(rand.Text()[:length])
}

// equip gives a request its shell, and has adopt make its stub into c.
func (n *node) equip(ctx context.Context, r *child.Request, c *liveChild,
	adopt func(context.Context, *liveChild, *stub.Process, confine.Terms) (resume.Result, error),
) {
	if r.Base = c.seed.base; r.Spec.Linux.CgroupsPath == "" {
		r.Shell = n.pool.Take()
	} else {
		r.Shell = n.pool.TakeNamespaces()
	}
	c.program = control.Program{Args: r.Process.Args, Env: r.Process.Env}
	r.KeepUpper = func(upper *os.File) { c.upper = upper }
	r.Resume = func(process *stub.Process) (child.Resumed, error) {
		terms := confine.TermsOf(r.Config, r.Process, process.Pid)
		own, err := process.Clone()
		if err != nil {
			c.close()
			return child.Resumed{}, err
		}
		result, err := adopt(ctx, c, own, terms)
		return child.Resumed{
			Seed: c.seed.ref.String(), Engine: n.engine.Name(), Transport: c.seed.transport(),
			Node: n.config.Dir, TimeNamespace: result.TimeNamespace,
		}, err
	}
}

// reap returns the status of a child that has exited, as a shell reports it.
func reap(pid int) int {
	for {
		var status unix.WaitStatus
		_, err := unix.Wait4(pid, &status, 0, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil: // It was killed during a prepare, whose tracer has reaped it.
			return 128 + int(unix.SIGKILL)
		default:
			return utils.ExitStatus(status)
		}
	}
}
