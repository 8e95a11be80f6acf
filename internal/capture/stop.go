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

	"github.com/runm-project/runm/internal/procfs"
)

// stopTimeout is how long a thread may stay in an uninterruptible sleep.
const stopTimeout = 5 * time.Second

var errExited = errors.New("the container has exited")

// process is a process whose threads are stopped.
type process struct {
	pid     int
	dir     procfs.Dir
	name    string
	since   time.Time
	threads []*thread // the main thread first

	status  *procfs.Record
	areas   []procfs.Area
	scratch *scratch
}

func (p *process) main() *thread { return p.threads[0] }

func (p *process) refuse(what, cure string) error { return refuse(p.name, what, cure) }

// isDying reports whether a process has been killed, or is exiting.
func isDying(dir procfs.Dir) bool {
	const flags, exiting, signaled = 9, 0x4, 0x400
	stat, err := dir.Stat()
	status := dir.Record("status")
	killed := (status.Number("SigPnd", 16)|status.Number("ShdPnd", 16))&(1<<(unix.SIGKILL-1)) != 0
	// A main thread that has ended alone leaves the others running.
	return err != nil || killed || stat.Field[flags]&(exiting|signaled) != 0 && (stat.State != 'Z' || status.Number("Threads", 10) == 1)
}

// stop stops every thread of the parent.
func stop(ctx context.Context, parent *Parent) (*process, error) {
	return stopThreads(ctx, parent, func(dir procfs.Dir) ([]int, error) { return dir.Numbers("task") })
}

// stopMain stops the parent's main thread alone.
func stopMain(ctx context.Context, parent *Parent) (*process, error) {
	return stopThreads(ctx, parent, func(procfs.Dir) ([]int, error) { return []int{parent.Pid}, nil })
}

func stopThreads(ctx context.Context, parent *Parent, list func(procfs.Dir) ([]int, error)) (_ *process, retErr error) {
	p := &process{pid: parent.Pid, dir: procfs.Process(parent.Pid)}
	stat, err := p.dir.Stat()
	if err != nil || stat.StartTime() != parent.StartTime {
		return nil, errExited
	}
	p.name = stat.Name
	if stat.State == 'Z' {
		return nil, p.refuse("has lost its main thread", "keep that thread alive")
	}
	defer func() {
		if retErr != nil {
			p.resume()
		}
	}()

	// A running thread can start another, so go round until none is new.
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	for more := true; more; {
		tids, err := list(p.dir)
		if err != nil {
			return nil, errExited
		}
		if more, err = p.stopNew(ctx, tids); err != nil {
			return nil, err
		}
	}
	main := slices.IndexFunc(p.threads, func(t *thread) bool { return t.tid == p.pid })
	if main < 0 {
		return nil, errExited
	}
	p.threads[0], p.threads[main] = p.threads[main], p.threads[0]

	p.status = p.dir.Record("status")
	if p.areas, err = p.dir.Maps(); err != nil {
		return nil, err
	}
	if p.scratch, err = openScratch(p); err != nil {
		return nil, err
	}
	for _, t := range p.threads {
		if err := t.save(p.scratch); err != nil {
			return nil, fmt.Errorf("read thread %d: %w", t.tid, err)
		}
	}
	return p, nil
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
			seized = append(seized, t)
		} else if failure = p.explainSeize(ctx, t, err); failure != nil {
			break
		}
	}
	for _, t := range seized {
		err := t.awaitStop(ctx)
		if errors.Is(err, errExited) {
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
	case errors.Is(err, unix.ESRCH):
		return errExited
	}
	return fmt.Errorf("stop thread %d (ptrace needs CAP_SYS_PTRACE, and kernel.yama.ptrace_scope below 3): %w", t.tid, err)
}

// settled fails with errUnsettled if some thread can't be described now.
func (p *process) settled(parent *Parent) error {
	for _, t := range p.threads {
		if !t.settled() || parent.Seed != nil && parent.Seed.Stub.Has(t.regs.Rip) {
			return fmt.Errorf("process 1 (%s): %w; try again", p.name, errUnsettled)
		}
	}
	return nil
}

// resume lets the process run on.
func (p *process) resume() {
	if p.scratch != nil {
		p.scratch.close()
	}
	for _, t := range p.threads {
		t.detach()
	}
}
