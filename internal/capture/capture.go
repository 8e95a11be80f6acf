// Package capture turns a running container into a descriptor and frozen
// memory. It imports confine, descriptor, digest, engine, host, osthread,
// procfs, span and store.
//
// The parent is stopped with ptrace only for as long as it takes to read its
// threads and descriptors, and to make it clone a shadow: a copy-on-write twin
// that never runs. All else is read from the shadow, while the parent runs on.
package capture

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/procfs"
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
	Creds   confine.Creds
	Limits  map[int]unix.Rlimit
	Umask   uint32
	Seccomp bool

	// Tmpfs holds the mount points of its own tmpfs mounts.
	Tmpfs []string
	// Upper is its root's upper layer, if that has no path.
	Upper *os.File
	// Asker is the inode of the daemon's end of the connection on which the
	// parent has asked for this prepare, if it has.
	Asker uint64

	// Seed is nil unless the parent is itself a child.
	Seed *Ancestor
}

// Ancestor is the seed that a parent was forked from.
type Ancestor struct {
	Layers   []descriptor.LayerID
	Overlays []string
	Memory   *engine.Memory
	Child    engine.Child
	// Stub is the code that its threads run until they take up the program.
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
	type outcome struct {
		frozen *Frozen
		err    error
	}
	done := make(chan outcome, 1)

	// A tracer is a thread. This one stays for as long as the shadow does, and
	// the kernel lets go of whatever it still traces when it ends.
	c.tracers.Go(func() {
		_ = osthread.Run(func() error {
			job := &job{Capturer: c, parent: parent, dir: procfs.Process(parent.Pid), pages: pages, frozen: newFrozen()}
			if err := job.run(ctx); err != nil {
				if isDying(job.dir) { // Whatever else failed, that is why.
					err = errExited
				}
				job.dismissShadow()
				job.frozen.Close()
				done <- outcome{err: err}
				return nil
			}
			done <- outcome{frozen: job.frozen}
			<-job.frozen.drained
			job.dismissShadow()
			return nil
		})
	})
	o := <-done
	return o.frozen, o.err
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

// job is one prepare.
type job struct {
	*Capturer
	parent *Parent
	dir    procfs.Dir
	pages  *store.Store

	frozen *Frozen
	shadow *shadow // nil if the memory was copied instead
	// described is set once the address space is in the descriptor.
	described bool
}

func (j *job) run(ctx context.Context) error {
	d := &descriptor.Descriptor{Parent: j.parent.Parent, Layers: make([]descriptor.LayerID, 1), Processes: make([]descriptor.Process, 1)}
	_, _ = rand.Read(d.Layers[0][:]) // It never fails.
	j.frozen.Descriptor = d

	if err := describeMachine(&d.Host); err != nil {
		return err
	}
	room, err := hasRoomForShadow(j.parent, j.dir)
	if err != nil {
		return err
	}
	err = j.whileStopped(ctx, func(p *process) error { return j.snapshot(ctx, p, room) })
	if err != nil {
		return err
	}

	if j.shadow != nil {
		if err := j.describeShadow(ctx); err != nil {
			return err
		}
	}
	if err := j.frozen.digestFiles(j.Digests); err != nil {
		return err
	}
	return d.Validate()
}

// whileStopped runs f with every thread of the parent stopped. It tries again
// if it caught a thread at an instant that can't be described.
func (j *job) whileStopped(ctx context.Context, f func(*process) error) error {
	release, err := j.claim(ctx, j.parent.Pid)
	if err != nil {
		return err
	}
	defer release()

	const tries = 8
	for try := 1; ; try++ {
		p, err := stop(ctx, j.parent)
		if err != nil {
			return err
		}
		if err = p.settled(j.parent); err == nil {
			err = f(p)
		}
		p.resume()
		j.frozen.Pause += time.Since(p.since)
		if !errors.Is(err, errUnsettled) || try == tries {
			return err
		}
		time.Sleep(time.Duration(try) * time.Millisecond)
	}
}

// snapshot is all that happens while the parent is stopped.
func (j *job) snapshot(ctx context.Context, p *process, roomForShadow bool) error {
	d := j.frozen.Descriptor
	out := &d.Processes[0]
	if err := errors.Join(checkProcess(p, j.parent), describeFiles(p, j.parent, d)); err != nil {
		return err
	}
	if err := j.describeWritten(ctx, p); err != nil {
		return err
	}
	if err := describeClocks(p, &d.Host); err != nil {
		return err
	}
	if err := describeThreads(p, j.parent, out); err != nil {
		return err
	}
	if j.parent.Seed != nil {
		j.frozen.layout = j.parent.Seed.Child.Layout()
	}

	return p.main().borrow(func(c *caller) (err error) {
		if err := describeProcess(c, p, j.parent, out); err != nil {
			return err
		}
		if roomForShadow {
			if j.shadow, err = castShadow(c); err != nil {
				return err
			}
		}
		if j.shadow == nil {
			return errors.Join(describeInherited(c, p.status, j.parent, out), j.describeMemory(ctx, p.dir, nil))
		}

		// A clone leaves out some mappings, and shares others.
		frozen, all, err := frozenBy(j.shadow.dir, p.areas)
		if err != nil || all {
			return err
		}
		return j.describeMemory(ctx, p.dir, frozen)
	})
}

// describeShadow reads what the shadow has inherited from the parent.
func (j *job) describeShadow(ctx context.Context) error {
	s := j.shadow
	if err := s.query(func(c *caller) error {
		return describeInherited(c, s.dir.Record("status"), j.parent, &j.frozen.Descriptor.Processes[0])
	}); err != nil {
		return err
	}
	s.leaveCgroups()
	if err := j.frozen.openShadow(s.dir); err != nil {
		return err
	}
	if j.described {
		return nil
	}
	return j.describeMemory(ctx, s.dir, everything)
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

// refuse names something that a child can't be given, and the way out.
func refuse(name, what, cure string) error {
	return fmt.Errorf("process 1 (%s) %s; %s", name, what, cure)
}
