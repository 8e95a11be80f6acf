// Package user is the memory engine for a stock kernel.
//
// A child maps its seed's store privately, and registers the mappings with
// userfaultfd. A fault is answered by mapping the store's own page, so all
// children share it and the kernel copies it on a write.
//
// If the last descriptor of a userfaultfd closes, missing pages read as zeros.
// A process that uses this engine must have a warden.
//
// The package imports descriptor, engine, ledger, span, store and stub.
package user

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/stub"
)

// Engine is an engine.Engine.
type Engine struct {
	// device lets a stub in a user namespace make a userfaultfd. It is nil
	// before Linux 6.1.
	device *os.File

	inboxes      inboxPool
	closeInboxes func()
	tokens       atomic.Uint64
}

// New returns the engine, or says what the kernel lacks.
func New() (*Engine, error) {
	if err := Check(); err != nil {
		return nil, err
	}
	inboxes, closeInboxes, err := newInboxPool()
	if err != nil {
		return nil, err
	}
	// Without the device, stubs use the system call that Check has just tried.
	device, _ := os.OpenFile("/dev/userfaultfd", os.O_RDWR, 0)
	return &Engine{device: device, inboxes: inboxes, closeInboxes: closeInboxes}, nil
}

// Close implements engine.Engine.
func (e *Engine) Close() {
	e.closeInboxes()
	e.device.Close()
}

// Check says what the kernel lacks for this engine, if anything.
func Check() error {
	fd, _, errno := unix.Syscall(unix.SYS_USERFAULTFD, uffdFlags, 0, 0)
	if errno != 0 {
		return fmt.Errorf("userfaultfd needs root, and a kernel with CONFIG_USERFAULTFD: %w", errno)
	}
	defer unix.Close(int(fd))
	return uffd(fd).handshake()
}

// Name implements engine.Engine.
func (*Engine) Name() string { return "user" }

// NewStore implements engine.Engine.
func (*Engine) NewStore() (*store.Store, error) { return store.New() }

// CacheIn implements engine.Engine.
func (*Engine) CacheIn(handle *os.File) (store.Cache, error) { return store.InMemfd(handle) }

// Count implements engine.Engine.
func (*Engine) Count(memory *engine.Memory) engine.Counters {
	misses := memory.Misses.Load()
	faults := memory.Faults.Load()
	return engine.Counters{Faults: faults, CacheHits: faults - misses, StoreBytes: memory.Store().Bytes()}
}

// Map implements engine.Engine.
func (e *Engine) Map(ctx context.Context, processes []engine.Process, memory *engine.Memory, fail func(error)) (engine.Child, error) {
	c := e.newChild(memory, fail)
	c.processes = processes
	records := memory.WorkingSet.Enlist()
	for _, process := range processes {
		fd, err := e.mapRegions(ctx, process, memory)
		if err != nil {
			c.Close()
			return nil, err
		}
		var mapped span.Set
		for _, r := range process.Regions {
			mapped.Add(r.Plus(process.Origin))
		}
		s := c.newSpace(fd, engine.NewLayout(memory.Data().Within(mapped...), process.Origin))
		if err := s.save(savedSpace{Child: c.token, FD: ledger.FD(fd), Mapped: mapped, Origin: process.Origin}); err != nil {
			s.close()
			c.Close()
			return nil, err
		}
		if s.first = &process; records {
			s.recorder = memory.WorkingSet.Record(c.ctx, &c.workers, process)
		}
		c.first = append(c.first, s)
		c.serve(s)
	}
	return c, nil
}

// mapRegions returns the userfaultfd that a process's regions are registered with.
func (e *Engine) mapRegions(ctx context.Context, process engine.Process, memory *engine.Memory) (int, error) {
	s := process.Stub
	theirs, err := s.Run(ctx, e.plan(s.Program(), memory, process))
	if err != nil {
		return -1, err
	}
	fd, err := s.Dup(int(theirs))
	if err != nil {
		return -1, err
	}

	var mapped span.Set
	for _, r := range process.Regions {
		mapped.Add(r.Span)
	}
	err = uffd(fd).handshake()
	for _, run := range mapped {
		err = errors.Join(err, uffd(fd).register(run, modeMissing|modeMinor))
	}
	if err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// plan maps the regions. Its last result is a new userfaultfd.
func (e *Engine) plan(p *stub.Program, memory *engine.Memory, process engine.Process) *stub.Program {
	process.PlanRegions(p, p.Pass(memory.Store().File()))
	if e.device != nil {
		p.Call("make a userfaultfd", unix.SYS_IOCTL, p.Pass(e.device), iocNew, uffdFlags)
	} else {
		p.Call("make a userfaultfd (in a user namespace, that takes /dev/userfaultfd)", unix.SYS_USERFAULTFD, uffdFlags)
	}
	return p
}

// child is the address spaces of one child: those that it began with, and all
// that were forked from them.
type child struct {
	token     uint64
	inboxes   inboxPool
	memory    *engine.Memory
	fail      func(error)
	processes []engine.Process
	first     []*space // one for each of those

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	// turns has a slot for each worker that is using a processor. However many
	// processes a child has, other children's faults then wait behind only a few.
	turns chan struct{}

	mu      sync.Mutex
	spaces  map[*space]int // how many pieces the layout of each forked one has
	pieces  int            // their sum
	sweepAt int
}

func (e *Engine) newChild(memory *engine.Memory, fail func(error)) *child {
	c := &child{token: e.tokens.Add(1), inboxes: e.inboxes, memory: memory, fail: fail, spaces: make(map[*space]int)}
	c.turns = make(chan struct{}, runtime.GOMAXPROCS(0))
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

// Token implements engine.Child.
func (c *child) Token() uint64 { return c.token }

func (c *child) takeTurn() { c.turns <- struct{}{} }
func (c *child) endTurn()  { <-c.turns }

// serve answers the faults of s until it ends, or the child is closed.
func (c *child) serve(s *space) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		s.close()
		return
	}
	c.spaces[s] = 0
	c.weigh(s)
	c.workers.Go(func() {
		if err := s.run(); err != nil && c.ctx.Err() == nil {
			c.fail(err)
		}
	})
}

// Layout implements engine.Child. The event for a fork names no process, but
// only the right userfaultfd can register the mark.
func (c *child) Layout(_ int, mark uint64) (engine.Layout, error) {
	// A worker that has read of a fork holds its lock until that is served.
	c.mu.Lock()
	known := slices.Collect(maps.Keys(c.spaces))
	c.mu.Unlock()
	for _, s := range known {
		s.currentLayout()
	}

	c.mu.Lock()
	var found []*space
	for s := range c.spaces {
		if s.fd.register(span.Page(mark), modeMissing) == nil {
			found = append(found, s)
		}
	}
	c.mu.Unlock()
	if len(found) != 1 {
		return nil, fmt.Errorf("%d of the child's address spaces have the page at %#x", len(found), mark)
	}
	return found[0].currentLayout(), nil
}

// Close implements engine.Child.
func (c *child) Close() {
	c.cancel()
	c.mu.Lock()
	spaces := c.spaces
	c.spaces = nil
	c.mu.Unlock()

	for s := range spaces {
		s.close()
	}
	c.workers.Wait()
}
