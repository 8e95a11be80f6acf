package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/placeholder"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/stub"
)

// liveChild is a child whose memory this node serves.
type liveChild struct {
	control.Container
	seed      *seed
	blueprint *blueprint // nil unless the daemon built its container
	brood     string     // the token of that request
	eager     bool
	spare     bool // It was made ahead, and takes stdio at its start.
	memory    engine.Child
	files     *placeholder.Set
	program   control.Program

	pid     int
	pidfd   *os.File
	dir     *os.File // its state directory
	upper   *os.File // its overlay's upper layer, if the daemon made it one
	freezer *os.File // nil under cgroup v2
	dismiss func()   // from the warden's care
	exited  chan struct{}
	// reported is closed once the caller of its fork has heard of that. Else it is nil.
	reported chan struct{}

	mu sync.Mutex
	// stub is nil once the child has been started, or has exited.
	stub   *stub.Process
	stdio  []*os.File // a spare's, for as long as it has a stub
	record *ledger.Record
}

// childTable finds children by their containers. The zero value is empty.
type childTable struct{ m sync.Map }

func (t *childTable) find(container control.Container) *liveChild {
	c, _ := t.m.Load(stateDir(container))
	found, _ := c.(*liveChild)
	return found
}

func (t *childTable) count() (n int) {
	for range t.m.Range {
		n++
	}
	return n
}

func stateDir(c control.Container) string { return filepath.Join(c.Root, c.ID) }

// adopt makes a stub into a child of s, which the caller is using. From then on
// the node serves it until it exits. It takes over process, whatever happens.
func (n *node) adopt(ctx context.Context, c *liveChild, process *stub.Process, terms confine.Terms) (resume.Result, error) {
	result, err := n.furnish(ctx, c, process, terms)
	if err != nil {
		return result, err
	}
	if err := c.save(created); err != nil {
		c.abandon()
		return result, err
	}
	n.enrol(c)()
	return result, nil
}

// furnish is the part of adopt that makes the program.
func (n *node) furnish(ctx context.Context, c *liveChild, process *stub.Process, terms confine.Terms) (_ resume.Result, retErr error) {
	c.stub, c.pid, c.exited = process, process.Pid, make(chan struct{})
	defer func() {
		if retErr != nil {
			c.abandon()
		}
	}()
	policy, err := n.filters.Policy(terms)
	if err != nil {
		return resume.Result{}, err
	}
	answer, err := c.forkSocketAnswer()
	if err != nil {
		return resume.Result{}, err
	}
	if err := c.open(); err != nil {
		return resume.Result{}, err
	}
	if c.dismiss, err = n.warden.Guard(int(ledger.Of(c.pidfd)), int(c.dir.Fd()), int(c.freezer.Fd())); err != nil {
		return resume.Result{}, err
	}

	s, fail := c.seed, n.failer(c)
	defer s.memory.Store().Pin(store.Everything)()
	c.files = n.gate.NewSet(process.Pid, s.memory, fail)
	result, err := resume.Resume(ctx, resume.Request{
		Stub: process, Policy: policy,
		Descriptor: s.descriptor, Memory: s.memory, Eager: c.eager, Spare: c.spare, Answer: answer,
		Placeholders: c.files, PassingRoot: c.upper != nil,
		Engine: n.engine, Digests: &n.digests, Fail: fail,
	})
	if c.memory = result.Memory; err == nil && len(result.Files) > 0 {
		err = s.change(func() { s.Files = addTo(s.Files, result.Files) })
	}
	if err != nil {
		if reason := child.Reason(c.Root, c.ID); reason != "" {
			err = errors.New(reason)
		}
		return resume.Result{}, err
	}
	return result, nil
}

// abandon frees a child that was never enrolled, whose program has not run. It may
// be called again.
func (c *liveChild) abandon() {
	if c.memory != nil {
		c.kill(nil)
		c.memory.Close()
		c.memory = nil
	}
	c.forget()
	if c.dismiss != nil {
		c.files.Close()
		c.dismiss()
		c.dismiss = nil
	}
	c.close()
}

// addTo returns the union of two sets, and changes neither.
func addTo(set, more span.Set) span.Set {
	set = slices.Clone(set)
	set.Add(more...)
	return set
}

// failer returns what kills a child whose memory can't be had.
func (n *node) failer(c *liveChild) func(error) {
	var once sync.Once
	return func(reason error) {
		once.Do(func() { n.killed.Add(1) })
		n.log.Error("child is killed", "child", c.ID, "seed", c.seed.ref.ID, "reason", reason)
		c.kill(reason)
	}
}

// enrol counts a child among its seed's users. Once watch is called, it is cleaned
// up when it exits.
func (n *node) enrol(c *liveChild) (watch func()) {
	s, unpin := c.seed, func() {}
	if c.eager {
		unpin = s.memory.Store().Pin(store.Everything)
	}
	s.update(func() { s.users, s.children = s.users+1, s.children+1 })
	n.children.m.Store(stateDir(c.Container), c)
	return func() {
		n.background.Go(func() {
			cancel := context.AfterFunc(n.ctx, func() { c.kill(fmt.Errorf("%w, and nothing else can serve its memory", context.Cause(n.ctx))) })
			c.awaitExit()
			cancel()
			c.files.Stop() // A filler would keep its cgroup.
			n.children.m.CompareAndDelete(stateDir(c.Container), c)
			s.update(func() { s.children-- })
			if close(c.exited); c.reported != nil {
				<-c.reported
			}

			c.forget()
			c.files.Close()
			c.memory.Close()
			c.dismiss()
			c.close()
			unpin()
			s.release()
		})
	}
}

func (c *liveChild) open() (err error) {
	if c.dir, err = os.Open(stateDir(c.Container)); err != nil {
		return err
	}
	// The runtime's poller wants a pidfd of its own kind. If the stub lives
	// after that is open, the pid was still the stub's.
	pidfd, err := unix.PidfdOpen(c.stub.Pid, unix.PIDFD_NONBLOCK)
	if err != nil {
		return fmt.Errorf("find the stub (runm and its daemon must be in one pid namespace): %w", err)
	}
	c.pidfd, c.freezer = os.NewFile(uintptr(pidfd), "pidfd"), host.OpenFreezer(c.stub.Pid)
	if err := unix.PidfdSendSignal(int(c.stub.Pidfd.Fd()), 0, nil, 0); err != nil {
		return stub.ErrDied
	}
	return nil
}

func (c *liveChild) close() {
	if process, stdio := c.takeStub(); process != nil {
		process.Close()
		control.CloseFiles(stdio)
	}
	c.pidfd.Close()
	c.dir.Close()
	c.freezer.Close()
	c.upper.Close()
}

func (c *liveChild) takeStub() (process *stub.Process, stdio []*os.File) {
	c.mu.Lock()
	defer c.mu.Unlock()
	process, stdio, c.stub, c.stdio = c.stub, c.stdio, nil, nil
	return process, stdio
}

// start lets the program run, unless it does already.
func (c *liveChild) start(ctx context.Context) error {
	process, stdio := c.takeStub()
	if process == nil {
		return nil
	}
	defer process.Close()
	defer control.CloseFiles(stdio)
	err := c.note(starting)
	if err == nil {
		err = cmp.Or(process.Release(ctx, stdio...), c.note(started))
	}
	if err != nil {
		c.kill(fmt.Errorf("it could not be started: %w", err))
		c.forget()
	}
	return err
}

// kill ends the child, and leaves the first reason, if any, in its state.
func (c *liveChild) kill(reason error) {
	if reason != nil {
		withFD(c.dir, func(dir int) { child.WriteReason(dir, reason.Error()) })
	}
	withFD(c.pidfd, func(pidfd int) { _ = unix.PidfdSendSignal(pidfd, unix.SIGKILL, nil, 0) })
	_, _ = c.freezer.WriteString("THAWED") // Under cgroup v1, a paused child would not die.
}

// withFD calls f unless the file is closed, and keeps it open meanwhile.
func withFD(file *os.File, f func(fd int)) {
	if raw, err := file.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}

// awaitExit waits until init has exited, which it does after all the others.
// It reaps nothing: that is for the child's real parent, or for a tracer.
func (c *liveChild) awaitExit() {
	// If the poller had no room for it, to return would unguard its memory.
	for done := pollExit(c.pidfd) == nil; !done; {
		done = procfs.AwaitExit(int(c.pidfd.Fd()), procfs.Forever)
	}
}

// pollExit waits in the runtime's poller until a process has exited.
func pollExit(pidfd *os.File) error {
	raw, err := pidfd.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Read(func(fd uintptr) bool { return procfs.AwaitExit(int(fd), 0) })
}
