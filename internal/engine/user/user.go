// Package user is the memory engine for a stock kernel.
//
// A child maps its seed's store privately, and registers the mappings with
// userfaultfd. A fault is answered by mapping the store's own page, so all
// children share it and the kernel copies it on a write.
//
// If the last descriptor of a userfaultfd closes, missing pages read as zeros.
// A process that uses this engine must have a warden.
package user

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

// Engine is an engine.Engine.
type Engine struct {
	// device lets a stub in a user namespace make a userfaultfd. It is nil
	// before Linux 6.1.
	device *os.File
}

// New returns the engine, or says what the kernel lacks.
func New() (*Engine, error) {
	if err := Check(); err != nil {
		return nil, err
	}
	// Without the device, stubs use the system call that Check has just tried.
	device, _ := os.OpenFile("/dev/userfaultfd", os.O_RDWR, 0)
	return &Engine{device: device}, nil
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

// Map implements engine.Engine.
func (e *Engine) Map(ctx context.Context, s *stub.Process, memory *engine.Memory, regions []engine.Region, fail func(error)) (engine.Child, error) {
	theirs, err := s.Run(ctx, e.plan(s.Program(), memory, regions))
	if err != nil {
		return nil, err
	}
	fd, err := s.Dup(int(theirs))
	if err != nil {
		return nil, err
	}

	var mapped span.Set
	var layout engine.Layout
	for _, r := range regions {
		mapped.Add(r.Span)
		layout = append(layout, engine.NewLayout(memory.Data().Within(r.Span))...)
	}
	err = uffd(fd).handshake()
	for _, run := range mapped {
		err = errors.Join(err, uffd(fd).register(run))
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}

	c := &child{memory: memory, regions: regions, fail: fail, spaces: make(map[*space]struct{})}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.init = c.newSpace(fd, layout)
	if memory.WorkingSet.Enlist() {
		c.init.recorder = c.record(s.Pid)
	}
	c.serve(c.init)
	return c, nil
}

// plan maps the regions. Its last result is a new userfaultfd.
func (e *Engine) plan(p *stub.Program, memory *engine.Memory, regions []engine.Region) *stub.Program {
	file := p.Pass(memory.Store().File())
	for _, r := range regions {
		flags := unix.MAP_PRIVATE | unix.MAP_FIXED_NOREPLACE
		if r.NoReserve {
			flags |= unix.MAP_NORESERVE
		}
		p.Call("map the seed's memory", unix.SYS_MMAP, r.Start, r.Len(), r.Prot, flags, file, r.Start)
	}
	if e.device != nil {
		p.Call("make a userfaultfd", unix.SYS_IOCTL, p.Pass(e.device), iocNew, uffdFlags)
	} else {
		p.Call("make a userfaultfd (in a user namespace, that takes /dev/userfaultfd)", unix.SYS_USERFAULTFD, uffdFlags)
	}
	return p
}

// child is the address spaces of one child: its init's, and all that were
// forked from that.
type child struct {
	memory  *engine.Memory
	regions []engine.Region
	fail    func(error)
	init    *space

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu      sync.Mutex
	spaces  map[*space]struct{}
	sweepAt int
}

// serve answers the faults of s until it ends, or the child is closed.
func (c *child) serve(s *space) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		s.file.Close()
		return
	}
	c.sweep()
	c.spaces[s] = struct{}{}
	c.workers.Go(func() {
		if err := s.run(); err != nil && c.ctx.Err() == nil {
			c.fail(err)
		}
	})
}

// sweep closes the forked spaces that have ended, whenever their number has
// doubled.
func (c *child) sweep() {
	if len(c.spaces) < c.sweepAt {
		return
	}
	for s := range c.spaces {
		if s != c.init && !s.fd.alive() {
			delete(c.spaces, s)
			// Close waits for the space's worker, which may want this lock.
			c.workers.Go(func() { s.file.Close() })
		}
	}
	c.sweepAt = 2*len(c.spaces) + 4
}

// Layout implements engine.Child.
func (c *child) Layout() engine.Layout {
	c.init.mu.Lock()
	defer c.init.mu.Unlock()
	return append(engine.Layout(nil), c.init.layout...)
}

// Close implements engine.Child.
func (c *child) Close() {
	c.cancel()
	c.mu.Lock()
	spaces := c.spaces
	c.spaces = nil
	c.mu.Unlock()

	for s := range spaces {
		s.file.Close()
	}
	c.workers.Wait()
}
