package capture

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// shadowName is a shadow's name in ps, and how a later prepare knows it.
const shadowName = "runm-shadow"

// shadow is a clone of a process that holds its memory, and never runs.
//
// It has no exit signal, so the parent gets no SIGCHLD for it, and wait does
// not see it. It dies with the parent's pid namespace, but PTRACE_O_TRACEEXIT
// holds it at its exit, memory intact, until it is dismissed.
type shadow struct {
	*thread
	// innerPid is its pid in the container.
	innerPid uint64
	// confined is set once it is sure to die with its tracer.
	confined bool
	// code is the page that fixCode has mapped, which is no part of the seed.
	code   span.Span
	moving sync.WaitGroup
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
	s.confined = true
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

// fixCode sees to it that the shadow can run nothing but the calls that it is given,
// even with no tracer. The container may have opened its mem file in time, and that
// writes to any page but a shared one which is read-only.
func (s *shadow) fixCode() error {
	const unregister = 1
	c := &caller{thread: s.thread}
	if s.rseq.addr != 0 { // The kernel would jump to wherever that area says.
		if _, err := c.call(unix.SYS_RSEQ, s.rseq.addr, uint64(s.rseq.size), unregister, uint64(s.rseq.signature)); err != nil {
			return err
		}
	}
	addr, err := c.call(unix.SYS_MMAP, 0, span.PageSize, unix.PROT_READ|unix.PROT_EXEC, unix.MAP_SHARED|unix.MAP_ANONYMOUS, math.MaxUint64)
	if err != nil {
		return err
	}
	s.code = span.Page(addr)
	page, err := os.OpenFile(fileOf(s.dir, &procfs.Area{Span: s.code}), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer page.Close()
	const syscall, trap = "\x0f\x05", "\x0f\x0b"
	if _, err := page.WriteAt([]byte(syscall+trap), callEntry); err != nil {
		return err
	}
	s.scratch = &scratch{Span: s.code}
	return nil
}

// IsShadowCode reports whether an area of a shadow looks like the page from which
// it is to exit.
func IsShadowCode(a *procfs.Area) bool {
	return a.Shared && a.Prot == unix.PROT_READ|unix.PROT_EXEC && a.Len() == span.PageSize && a.Name == "/dev/zero"+deletedSuffix
}

// leaveCgroups starts to move the shadow into the daemon's cgroups, which can
// take as long as all the rest of a prepare. If it fails, as where SELinux denies
// execmem, the container's cgroup can be removed only once the shadow is gone.
func (s *shadow) leaveCgroups() {
	if s.fixCode() == nil { // No code of the container's may run without its limits.
		s.moving.Go(func() { _ = joinOwnCgroups(s.tid) })
	}
}

// parkShadows leaves each shadow so that, should its tracer die, it stops by
// itself, and exits with 0 when it is continued.
func (j *job) parkShadows() {
	for _, p := range j.tree.processes {
		if s := p.shadow; s != nil && s.aimAtExit() == nil && unix.Kill(s.tid, unix.SIGSTOP) == nil {
			_ = s.ptrace(unix.PTRACE_SETOPTIONS, 0, s.options) // Else it dies with its tracer.
		}
	}
}

func (s *shadow) aimAtExit() error { return (&caller{thread: s.thread}).aim(callEntry, unix.SYS_EXIT) }

// dismissShadows ends the shadows, and returns their pids.
func (j *job) dismissShadows() (ended []int) {
	if j.tree == nil {
		return nil
	}
	for _, p := range j.tree.processes {
		if p.shadow != nil {
			p.shadow.end()
			ended = append(ended, p.shadow.tid)
		}
	}
	return ended
}

// end makes the shadow exit with 0. If its process has ended first, init sees
// that status, and some take an orphan's death by a signal for a crash.
func (s *shadow) end() {
	s.moving.Wait()
	if !s.confined || s.aimAtExit() != nil {
		_ = unix.Kill(s.tid, unix.SIGKILL)
	}
	watchdog := time.AfterFunc(stopTimeout, func() { _ = unix.Kill(s.tid, unix.SIGKILL) })
	defer watchdog.Stop()
	for {
		_ = s.ptrace(unix.PTRACE_SYSCALL, 0, 0)
		var status unix.WaitStatus
		if _, err := unix.Wait4(s.tid, &status, unix.WALL, nil); !errors.Is(err, unix.EINTR) && (err != nil || !status.Stopped()) {
			return
		}
		// Another call must not be made, and a signal must not come again.
		if status.Stopped() && event(status) == 0 && status.StopSignal() != unix.SIGSTOP && !s.isEntering(unix.SYS_EXIT) {
			_ = unix.Kill(s.tid, unix.SIGKILL)
		}
	}
}

// isShadow reports whether a process is an earlier prepare's shadow. An orphan
// has an exit signal, and one that died early has no name yet.
func isShadow(dir procfs.Dir, stat *procfs.Stat) bool {
	return isNamedShadow(dir, stat) || stat.ExitSignal() == 0 && stat.State == 'Z'
}

// isNamedShadow tells one from a program of the same name by its descriptors: it has
// none, or checkLandlock's.
func isNamedShadow(dir procfs.Dir, stat *procfs.Stat) bool {
	if stat.Name != shadowName {
		return false
	}
	fds, _ := dir.Numbers("fd") // It may have gone.
	return len(fds) == 0 || slices.Equal(fds, []int{rulesetFD})
}
