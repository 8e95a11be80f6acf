package capture

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// stopTimeout is how long a thread may stay in an uninterruptible sleep.
const stopTimeout = 5 * time.Second

var errExited = errors.New("the container has exited")

// process is a process whose threads are stopped, or a zombie.
type process struct {
	pid     int
	dir     procfs.Dir
	name    string
	since   time.Time
	threads []*thread // the main thread first
	workers []*thread // io_uring's, once load has told them from the others
	seized  []int     // those, and any that have ended instead of stopping

	index int      // in its tree, and in the descriptor
	up    *process // its parent

	// These are set by load.
	id         int // its pid in the container
	status     *procfs.Record
	areas      []procfs.Area
	scratch    *scratch
	namespaces map[string]string

	out     *descriptor.Process
	shadow  *shadow       // nil if the memory was copied instead
	layout  engine.Layout // of what it has from the container's own seed
	refused span.Set      // the areas that have been refused
	// private is the extents of the pages that it has written, by their addresses.
	private  []descriptor.Extent
	attached span.Set // its System V shared memory
	// seesShadow is set if its main thread may inspect the shadow.
	seesShadow bool
	// described is set once its address space is in the descriptor.
	described bool
}

func (p *process) main() *thread { return p.threads[0] }

// isDying reports whether a process has been killed, or is exiting.
func isDying(dir procfs.Dir) bool {
	const flags, exiting, signaled = 9, 0x4, 0x400
	stat, err := dir.Stat()
	status := dir.Record("status")
	killed := (status.Number("SigPnd", 16)|status.Number("ShdPnd", 16))&(1<<(unix.SIGKILL-1)) != 0
	// A main thread that has ended alone leaves the others running.
	return err != nil || killed || stat.Field[flags]&(exiting|signaled) != 0 && (stat.State != 'Z' || status.Number("Threads", 10) == 1)
}

func newProcess(pid int) *process { return &process{pid: pid, dir: procfs.Process(pid)} }

// stop stops every thread of the process, or none.
func (p *process) stop(ctx context.Context, startTime uint64) error {
	return p.stopThreads(ctx, startTime, func() ([]int, error) { return p.dir.Numbers("task") })
}

// stopMain stops the main thread alone.
func (p *process) stopMain(ctx context.Context, startTime uint64) error {
	return p.stopThreads(ctx, startTime, func() ([]int, error) { return []int{p.pid}, nil })
}

func (p *process) stopThreads(ctx context.Context, startTime uint64, list func() ([]int, error)) (retErr error) {
	stat, err := p.dir.Stat()
	if err != nil || stat.StartTime() != startTime || (stat.State == 'X' || stat.State == 'Z') && stat.Threads() <= 1 {
		return errExited
	}
	p.name = stat.Name
	if stat.State == 'Z' { // The others may be about to follow it.
		return fmt.Errorf("%w (%w)", p.refuse("has lost its main thread", "keep that thread alive"), errUnsettled)
	}
	defer func() {
		if retErr != nil {
			p.resume()
		}
	}()

	// A running thread can start another, so go round until none is new.
	for more := true; more; {
		tids, err := list()
		if err != nil {
			return errExited
		}
		if more, err = p.stopNew(ctx, tids); err != nil {
			return err
		}
	}
	main := slices.IndexFunc(p.threads, func(t *thread) bool { return t.tid == p.pid })
	if main < 0 {
		return errExited
	}
	p.threads[0], p.threads[main] = p.threads[main], p.threads[0]
	return nil
}

// load reads what a stopped process must go back to.
func (p *process) load() (err error) {
	p.status, p.namespaces = p.dir.Record("status"), make(map[string]string)
	p.id, p.name = int(p.status.Number("NSpid", 10)), p.status.Text("Name")
	if p.areas, err = p.dir.Maps(); err != nil {
		return err
	}
	if p.scratch, err = openScratch(p); err != nil {
		return err
	}
	for _, t := range p.threads {
		if err := t.save(p.scratch); err != nil {
			return fmt.Errorf("read thread %d: %w", t.tid, err)
		}
		if err := t.checkDispatch(p); err != nil {
			return err
		}
	}
	p.setWorkersAside()
	return p.status.Err()
}

// stopNew stops those of the threads that are not stopped yet, and reports
// whether there were any.
func (p *process) stopNew(ctx context.Context, tids []int) (bool, error) {
	known := make(map[int]bool, len(p.threads))
	for _, t := range p.threads {
		known[t.tid] = true
	}
	var fresh []*thread
	for _, tid := range tids {
		if !known[tid] {
			t := &thread{tid: tid, main: tid == p.pid, dir: procfs.Dir(p.dir.Path("task/" + strconv.Itoa(tid)))}
			t.noteWait()
			fresh = append(fresh, t)
		}
	}
	if p.since.IsZero() {
		p.since = time.Now()
	}

	// Even after an error, see each thread that was seized into its stop:
	// only from there can it be let go.
	var failure error
	var seized []*thread
	for _, t := range fresh {
		if err := t.seize(); err == nil {
			seized, p.seized = append(seized, t), append(p.seized, t.tid)
		} else if failure = p.explainSeize(ctx, t, err); failure != nil {
			break
		}
	}
	for _, t := range seized {
		err := t.awaitStop(ctx)
		if errors.Is(err, errExited) {
			if t.main {
				failure = err
			}
			continue
		}
		p.threads = append(p.threads, t)
		switch {
		case errors.Is(err, errJobStopped):
			failure = p.refuse("is stopped by a signal", "send it SIGCONT")
		case errors.Is(err, context.DeadlineExceeded):
			failure = p.refuse("has a thread that did not stop within "+stopTimeout.String(), "resume the container if it is paused, or wait until its I/O is done")
		case err != nil:
			failure = err
		}
	}
	return len(fresh) > 0, failure
}

// explainSeize returns nil for a thread that is only on its way out.
func (p *process) explainSeize(ctx context.Context, t *thread, err error) error {
	status := t.dir.Record("status")
	switch tracer := status.Number("TracerPid", 10); {
	case t.tid != p.pid && (errors.Is(err, unix.ESRCH) || errors.Is(status.Err(), fs.ErrNotExist) || errors.Is(status.Err(), unix.ESRCH)):
		return context.Cause(ctx)
	case tracer != 0:
		return p.refuse(fmt.Sprintf("is traced by process %d", tracer), "detach the debugger")
	case t.tid != p.pid && status.Text("State") >= "X": // Dead, or a zombie.
		return context.Cause(ctx)
	case errors.Is(err, unix.ESRCH), isDying(p.dir), status.Text("State") >= "X":
		return errExited
	}
	return fmt.Errorf("stop thread %d (ptrace needs CAP_SYS_PTRACE, and kernel.yama.ptrace_scope below 3): %w", t.tid, err)
}

// settled fails with errUnsettled if some thread can't be described now.
func (p *process) settled(parent *Parent) error {
	for _, t := range p.threads {
		if !t.settled() || parent.Seed != nil && span.Page(parent.Seed.Stub.Start).Has(t.regs.Rip) {
			return fmt.Errorf("process %d (%s): %w; try again", p.id, p.name, errUnsettled)
		}
	}
	return nil
}

// resume lets the process run on.
func (p *process) resume() {
	if p.scratch != nil {
		p.scratch.close()
	}
	for _, t := range slices.Concat(p.threads, p.workers) {
		t.detach()
		if t.main && len(p.threads) > 1 {
			t.awaitDelivery()
		}
	}
}
