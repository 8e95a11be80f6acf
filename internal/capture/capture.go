// Package capture turns a running container into a descriptor and frozen
// memory. It imports confine, descriptor, digest, engine, host, ledger, lineage,
// osthread, procfs, span, store, sysv and uring.
//
// The parent is stopped with ptrace only for as long as it takes to read its
// threads and descriptors, and to make each process clone a shadow: a
// copy-on-write twin that never runs. All else is read from the shadows, while
// the parent runs on.
package capture

import (
	"context"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

// Parent is a running container, as its runtime knows it.
type Parent struct {
	descriptor.Parent

	// Pid and StartTime identify its init.
	Pid       int
	StartTime uint64
	// Cgroups holds its cgroup's path for each controller, or for "".
	Cgroups map[string]string
	// Stdio is what /proc showed for descriptors 0 to 2 when it started.
	Stdio []string

	// What its bundle gave it. What differs now is the program's own doing.
	Creds       confine.Creds
	Limits      map[int]unix.Rlimit
	Umask       uint32
	Seccomp     bool
	Personality uint32
	Scheduler   unix.SchedAttr
	IOPriority  int
	OOMScore    *int
	// SharedIPC is set if its IPC namespace was not made for it.
	SharedIPC bool
	Profile   string // AppArmor's

	// Tmpfs holds the mount points of its own tmpfs mounts.
	Tmpfs []string
	// Upper is its root's upper layer, if that has no path.
	Upper *os.File
	// Unfilled, for a child, returns the file of its seed that a placeholder stands for.
	Unfilled func(*unix.Stat_t) *descriptor.Written
	// Asker is the inode of the daemon's end of the connection on which the
	// parent has asked for this prepare, if it has.
	Asker uint64

	Budget Budget

	// Seed is nil unless the parent is itself a child.
	Seed *Ancestor
}

// Ancestor is the seed that a parent was forked from.
type Ancestor struct {
	Layers   []descriptor.LayerID
	Overlays []string
	Memory   *engine.Memory
	Child    engine.Child
	// Stub is the stub's arena. Its threads run the first page until they take up
	// the program, and the last is not mapped.
	Stub span.Span
}

// Capturer prepares parents. The zero value is ready, but for Digests.
type Capturer struct {
	Digests *digest.Cache

	tracers sync.WaitGroup

	mu     sync.Mutex
	traced map[int]chan struct{} // by pid; closed when that parent is let go
}

// Prepare freezes a parent. Pages that a shadow can't hold go into pages at
// once. Whatever the outcome, the parent runs on.
func (c *Capturer) Prepare(ctx context.Context, parent *Parent, pages *store.Store) (*Frozen, error) {
	return (&job{Capturer: c, parent: parent, pages: pages}).start(ctx)
}

// Wait gives the parents of dismissed shadows a moment to reap them. One that is
// paused can't.
func (c *Capturer) Wait() {
	done := make(chan struct{})
	go func() {
		c.tracers.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(stopTimeout):
	}
}

// claim waits until no other prepare has the parent stopped.
func (c *Capturer) claim(ctx context.Context, pid int) (release func(), err error) {
	for {
		c.mu.Lock()
		busy := c.traced[pid]
		if busy == nil {
			break
		}
		c.mu.Unlock()
		select {
		case <-busy:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	defer c.mu.Unlock()
	if c.traced == nil {
		c.traced = make(map[int]chan struct{})
	}
	c.traced[pid] = make(chan struct{})
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(c.traced[pid])
		delete(c.traced, pid)
	}, nil
}
