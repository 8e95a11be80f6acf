package capture

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// shadowName is a shadow's name in ps, and how a later prepare knows it.
const shadowName = "runm-shadow"

// shadow is a clone of the parent that holds its memory, and never runs.
//
// It has no exit signal, so the parent gets no SIGCHLD for it, and wait does
// not see it. It dies with the parent's pid namespace, but PTRACE_O_TRACEEXIT
// holds it at its exit, memory intact, until it is dismissed.
type shadow struct {
	*thread
	// innerPid is its pid in the container.
	innerPid uint64
	moving   sync.WaitGroup
}

// castShadow makes the thread clone a shadow. It returns nil, and no error, if
// the kernel won't have one, as at a pids limit.
func castShadow(c *caller) (*shadow, error) {
	innerPid, err := c.callAt(cloneEntry, unix.SYS_CLONE)
	var errno unix.Errno
	if errors.As(err, &errno) || c.cloned == 0 {
		return nil, nil
	}
	t := *c.thread
	t.tid, t.dir = c.cloned, procfs.Process(c.cloned)
	s := &shadow{thread: &t, innerPid: innerPid}
	if err != nil {
		return s, err
	}

	// The shadow must be sure to die with us before it is pointed at code that
	// would lead it back into the program.
	if !c.cloneStopped {
		if _, _, err := wait(s.tid, 0); err != nil {
			return s, err
		}
	}
	if err := s.ptrace(unix.PTRACE_SETOPTIONS, 0, s.options|unix.PTRACE_O_EXITKILL); err != nil {
		return s, errExited
	}
	// The parent's pipes and sockets must close when it closes them.
	sc := &caller{thread: s.thread}
	if _, err := sc.call(unix.SYS_CLOSE_RANGE, 0, math.MaxUint32, 0); err != nil {
		return s, fmt.Errorf("close the shadow's descriptors: %w", err)
	}
	_, err = sc.exchange([]byte(shadowName+"\x00"), unix.SYS_PRCTL, unix.PR_SET_NAME, sc.buffer())
	return s, err
}

// query lets f make calls in the shadow, and then shuts the container out of
// its memory.
func (s *shadow) query(f func(*caller) error) error {
	mem, err := os.Open(s.dir.Path("mem"))
	if err != nil {
		return err
	}
	defer mem.Close()
	s.scratch = &scratch{Span: s.scratch.Span, mem: mem}

	c := &caller{thread: s.thread}
	if err := f(c); err != nil {
		return err
	}
	_, err = c.call(unix.SYS_PRCTL, unix.PR_SET_DUMPABLE, 0)
	return err
}

// leaveCgroups starts to move the shadow into the daemon's cgroups, which can
// take as long as all the rest of a prepare. If it fails, the container's
// cgroup can be removed only once the shadow is gone.
func (s *shadow) leaveCgroups() { s.moving.Go(func() { _ = joinOwnCgroups(s.tid) }) }

// dismissShadow ends the shadow, and has the parent reap it.
func (j *job) dismissShadow() {
	s := j.shadow
	if s == nil {
		return
	}
	s.moving.Wait()
	_ = unix.Kill(s.tid, unix.SIGKILL)
	for {
		_ = s.ptrace(unix.PTRACE_CONT, 0, 0)
		var status unix.WaitStatus
		if _, err := unix.Wait4(s.tid, &status, unix.WALL, nil); !errors.Is(err, unix.EINTR) && (err != nil || !status.Stopped()) {
			break
		}
	}

	// A zombie that stays costs a pid, until the container ends.
	for range 3 {
		if !errors.Is(j.reap(s.innerPid), errUnsettled) {
			return
		}
		time.Sleep(time.Millisecond)
	}
}

func (j *job) reap(innerPid uint64) error {
	ctx := context.Background()
	release, err := j.claim(ctx, j.parent.Pid)
	if err != nil {
		return err
	}
	defer release()
	p, err := stopMain(ctx, j.parent)
	if err != nil {
		return err
	}
	defer p.resume()
	if p.scratch.Has(p.main().regs.Rip) {
		return errUnsettled
	}
	return p.main().borrow(func(c *caller) error {
		_, err := c.call(unix.SYS_WAIT4, innerPid, 0, unix.WCLONE|unix.WNOHANG)
		return err
	})
}

// isShadow reports whether a child of the parent is an earlier prepare's shadow.
func isShadow(stat *procfs.Stat) bool {
	const exitSignal = 38
	return stat.Field[exitSignal] == 0 && (stat.Name == shadowName || stat.State == 'Z')
}
