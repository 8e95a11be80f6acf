package capture

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/sysv"
)

// job is one prepare.
type job struct {
	*Capturer
	parent *Parent
	dir    procfs.Dir // of its init
	pages  *store.Store
	dry    bool
	given  given

	cast     *ledger.Record
	frozen   *Frozen
	tree     *tree
	mapped   map[inode]int // indexes into MappedFiles
	nameless namelessFiles
	copies   copies
	watched  watchedFiles
	rings    map[uint64]int // indexes into Files, by inode
	mqueues  posixQueues
	queued   uint64 // bytes, in message queues of both kinds

	refusals []error
	resets   []string
}

// start runs the job on a tracer, which is a thread. That stays for as long as
// the shadows do, and the kernel lets go of whatever it still traces when it ends.
func (j *job) start(ctx context.Context) (*Frozen, error) {
	j.dir, j.frozen, j.mapped = procfs.Process(j.parent.Pid), newFrozen(j.parent), make(map[inode]int)
	j.watched, j.rings = make(watchedFiles), make(map[uint64]int)
	j.pages.Limit(j.parent.Budget.Bytes, j.parent.Budget.tooLarge())
	var err error
	if j.cast, err = recordCast(j.parent); err != nil {
		return nil, err
	}
	done := make(chan error, 1)
	j.tracers.Go(func() {
		defer j.cast.Close()
		var ended []int
		_ = osthread.Run(func() error {
			ended = j.trace(ctx, done)
			return nil
		})
		j.reapAll(j.parent.Pid, ended)
	})
	if err := <-done; err != nil {
		return nil, err
	}
	return j.frozen, nil
}

// trace sends the outcome of the job to done, and returns the shadows when they have ended.
func (j *job) trace(ctx context.Context, done chan<- error) (ended []int) {
	if err := j.run(ctx); err != nil {
		err, ended = j.explain(err), j.dismissShadows()
		j.frozen.Close()
		done <- err
		return ended
	}
	done <- nil
	select {
	case parked := <-j.frozen.outlast:
		j.parkShadows()
		close(parked)
	case <-j.frozen.drained:
	}
	<-j.frozen.drained
	return j.dismissShadows()
}

// explain looks whether a process has died. Whatever else failed, that is why.
func (j *job) explain(err error) error {
	if _, statErr := j.dir.Stat(); procfs.IsShortage(statErr) { // Then any process looks dead.
		return statErr
	}
	if isDying(j.dir) {
		return errExited
	}
	if stat, statErr := j.dir.Stat(); errors.Is(err, errExited) && statErr == nil && stat.State != 'Z' {
		return errors.New("one of its processes was killed during the prepare; try again")
	}
	return err
}

func (j *job) run(ctx context.Context) error {
	d := &descriptor.Descriptor{Parent: j.parent.Parent, Layers: make([]descriptor.LayerID, 1)}
	_, _ = rand.Read(d.Layers[0][:]) // It never fails.
	j.frozen.Descriptor, j.nameless = d, namelessFiles{out: d, budget: j.parent.Budget, index: make(map[inode]int), renamed: make(map[inode]string)}

	if err := describeMachine(&d.Host); err != nil {
		return err
	}
	room, err := hasRoomForShadows(j.parent)
	if err != nil {
		return err
	}
	j.given = findGiven(j.parent)
	if err := sysv.Enter(j.parent.Pid); err != nil {
		return err
	}
	if err := j.mqueues.mount(); err != nil {
		return fmt.Errorf("look for its message queues: %w", err)
	}
	defer j.mqueues.dir.Close()
	defer j.copyAhead(ctx).close()
	j.seekWatched(ctx)
	if err := j.whileStopped(ctx, func() error { return j.snapshot(ctx, room) }); err != nil {
		return err
	}
	if err := j.cast.Append(true); err != nil {
		return err
	}

	defer j.digestAhead()()
	for _, p := range j.tree.processes {
		if err := j.describeShadow(ctx, p); err != nil {
			return err
		}
		interruptCalls(p)
	}
	if len(j.refusals) > 0 {
		return j.verdict()
	}
	descriptor.SortExtents(d.Extents)
	slices.SortFunc(j.frozen.fileMappings, func(a, b descriptor.Mapping) int { return cmp.Compare(a.Start, b.Start) })
	if err := cmp.Or(j.finishWritten(), j.checkSize()); err != nil {
		return err
	}
	if err := j.frozen.digestFiles(j.Digests); err != nil {
		return err
	}
	return d.Validate()
}

// whileStopped runs f with every thread of the parent stopped. It tries again
// if it caught one at an instant that can't be described.
func (j *job) whileStopped(ctx context.Context, f func() error) error {
	release, err := j.claim(ctx, j.parent.Pid)
	if err != nil {
		return err
	}
	defer release()

	const tries = 8
	for try := 1; ; try++ {
		began := time.Now()
		if j.tree, err = stopTree(ctx, j.parent); err == nil {
			err = f()
			j.frozen.Pause += j.tree.resume()
			return err
		}
		if !errors.Is(err, errUnsettled) || try == tries {
			return err
		}
		j.frozen.Pause += time.Since(began)
		time.Sleep(time.Duration(try) * time.Millisecond)
	}
}

// snapshot is all that happens while the parent is stopped. What is cheap, and
// may be refused, comes first.
func (j *job) snapshot(ctx context.Context, roomForShadows bool) error {
	t, d := j.tree, j.frozen.Descriptor
	defer j.nameless.close()
	if err := j.note(describeTree(t, j.parent, d)); err != nil {
		return err
	}
	errs := []error{j.describePOSIXQueues(), j.describeFiles(ctx), j.describeIPC(ctx), checkInitsNamespaces(t.init())}
	for _, p := range t.processes {
		errs = append(errs, checkProcess(p, j.parent), checkThreadsNamespaces(p, j.parent), j.nameless.addMapped(p))
		if p != t.init() {
			errs = append(errs, checkSubprocess(p, t.init()))
		}
	}
	if err := errors.Join(j.note(errs...), j.verdict()); err != nil {
		return err
	}

	if err := j.describeWritten(ctx, t.init()); err != nil {
		return err
	}
	if err := errors.Join(j.note(j.checkFIFOs()), j.verdict()); err != nil {
		return err
	}
	if err := j.nameless.copyTo(ctx, j.pages); err != nil {
		return err
	}
	if err := describeClocks(t.init(), &d.Host); err != nil {
		return err
	}
	for _, p := range t.processes {
		if err := errors.Join(j.note(j.snapshotProcess(ctx, p, roomForShadows)), j.verdict()); err != nil {
			return err
		}
	}
	return nil
}

func (j *job) snapshotProcess(ctx context.Context, p *process, roomForShadow bool) error {
	if err := j.note(j.describeThreads(p), j.describeFilters(p), j.findPOSIXTimers(p)); err != nil {
		return err
	}
	err := p.main().borrow(func(c *caller) (err error) {
		if err := j.note(describeProcess(c, p, j.parent, p.out), j.describeProcessSettings(c, p),
			describeUndo(c, p, j.frozen.Descriptor.IPC.Semaphores), j.findLayout(c, p)); err != nil {
			return err
		}
		if roomForShadow {
			if p.shadow, err = castShadow(c); err != nil {
				return err
			}
		}
		if p.shadow == nil {
			return errors.Join(describeInherited(c, p.status, j.parent, p), j.describeMemory(ctx, p, p.dir, nil))
		}

		// A clone leaves out some mappings.
		frozen, all, err := frozenBy(p.shadow.dir, p.areas)
		if err != nil || all {
			return err
		}
		return j.describeMemory(ctx, p, p.dir, frozen)
	})
	if err := j.note(err); err != nil {
		return err
	}
	return j.askThreads(p)
}

// describeShadow reads what a process's shadow has inherited, if it has one.
func (j *job) describeShadow(ctx context.Context, p *process) error {
	s := p.shadow
	if s == nil {
		return nil
	}
	if err := s.query(func(c *caller) error {
		return j.note(describeInherited(c, s.dir.Record("status"), j.parent, p), j.checkLandlock(c, p))
	}); err != nil {
		return err
	}
	s.leaveCgroups()
	err := j.frozen.openShadow(p.index, s.tid)
	if err == nil && !p.described {
		err = j.describeMemory(ctx, p, s.dir, everything)
	}
	if err != nil {
		return err
	}
	return s.detachSegments(p.attached)
}
