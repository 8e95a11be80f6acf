package capture

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

var errJobStopped = errors.New("stopped by a signal")

// thread is a thread that the calling thread traces.
type thread struct {
	tid  int
	main bool
	dir  procfs.Dir
	// wchan is the kernel function that it slept in before it was stopped.
	wchan string

	// The rest is set by save: what the thread goes back to.
	regs    unix.PtraceRegs
	mask    uint64
	rseq    rseqConfig
	options uintptr
	status  *procfs.Record
	scratch *scratch
}

func (t *thread) ptrace(request int, addr, data uintptr) error {
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, uintptr(request), uintptr(t.tid), addr, data, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// transfer makes a request whose data is a pointer.
func (t *thread) transfer(request int, addr uintptr, data unsafe.Pointer) error {
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, uintptr(request), uintptr(t.tid), addr, uintptr(data), 0, 0); errno != 0 {
		return os.NewSyscallError(fmt.Sprintf("ptrace %#x", request), errno)
	}
	return nil
}

func (t *thread) seize() error {
	if err := t.ptrace(unix.PTRACE_SEIZE, 0, 0); err != nil {
		return err
	}
	// If this fails the thread has died, which awaitStop finds out.
	_ = t.ptrace(unix.PTRACE_INTERRUPT, 0, 0)
	return nil
}

// wait returns a tracee's next stop, or 0 with WNOHANG if there is none yet.
func wait(tid, flags int) (int, unix.WaitStatus, error) {
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(tid, &status, flags|unix.WALL, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil, pid != 0 && (!status.Stopped() || event(status) == unix.PTRACE_EVENT_EXIT):
			return 0, 0, errExited
		default:
			return pid, status, nil
		}
	}
}

func event(status unix.WaitStatus) int { return int(status >> 16) }

// awaitStop waits for a seized thread to stop. wait4 has no timeout, so it
// polls.
func (t *thread) awaitStop(ctx context.Context) error {
	for polls := 0; ; polls++ {
		_, status, err := wait(t.tid, unix.WNOHANG)
		switch {
		case err != nil:
			return err
		case event(status) == unix.PTRACE_EVENT_STOP && status.StopSignal() == unix.SIGTRAP:
			return nil
		case event(status) == unix.PTRACE_EVENT_STOP:
			return errJobStopped
		case status != 0:
			// A signal came first, and its stop used up the interrupt.
			_ = t.ptrace(unix.PTRACE_INTERRUPT, 0, 0)
			_ = t.ptrace(unix.PTRACE_CONT, 0, uintptr(status.StopSignal()))
		case t.main && polls%128 == 127 && isDying(t.dir): // Its end is reported only after the others'.
			return errExited
		case ctx.Err() != nil && polls > 1000:
			return ctx.Err()
		case polls < 100:
			yield()
		default:
			pause := unix.NsecToTimespec(int64(min(time.Duration(polls)*time.Microsecond/4, time.Millisecond)))
			_ = unix.Nanosleep(&pause, nil)
		}
	}
}

func yield() { _, _, _ = unix.Syscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

// letGo sees the seized threads of a process that is ending to their end. Its
// parent learns of that only after their tracer.
func letGo(ctx context.Context, tids []int) {
	for len(tids) > 0 && ctx.Err() == nil {
		tids = slices.DeleteFunc(tids, func(tid int) bool {
			_, status, err := wait(tid, unix.WNOHANG)
			return err != nil || status != 0 && unix.PtraceDetach(tid) == nil
		})
		yield()
	}
}

// save reads what a stopped thread must go back to.
func (t *thread) save(s *scratch) error {
	t.scratch, t.status = s, t.dir.Record("status")
	// A thread that is killed must stop once more, or a wait for the main one
	// would never end. Its seccomp filter is not for the calls that we inject.
	t.options = unix.PTRACE_O_TRACESYSGOOD | unix.PTRACE_O_TRACEEXIT | unix.PTRACE_O_TRACECLONE
	if t.status.Has("Seccomp") && t.status.Number("Seccomp", 10) != 0 {
		t.options |= unix.PTRACE_O_SUSPEND_SECCOMP
	}
	if err := t.ptrace(unix.PTRACE_SETOPTIONS, 0, t.options); err != nil {
		return fmt.Errorf("suspend its seccomp filter (the daemon must have none itself): %w", err)
	}
	if err := errors.Join(
		t.transfer(unix.PTRACE_GETREGS, 0, unsafe.Pointer(&t.regs)),
		t.transfer(unix.PTRACE_GETSIGMASK, unsafe.Sizeof(t.mask), unsafe.Pointer(&t.mask)),
		t.transfer(unix.PTRACE_GET_RSEQ_CONFIGURATION, unsafe.Sizeof(t.rseq), unsafe.Pointer(&t.rseq)),
	); err != nil {
		return err
	}
	hideInterruption(&t.regs)
	if err := errors.Join(t.spareRestart(), t.abortRseq()); err != nil {
		return err
	}
	return t.setRegs(&t.regs)
}

func (t *thread) setRegs(regs *unix.PtraceRegs) error {
	return t.transfer(unix.PTRACE_SETREGS, 0, unsafe.Pointer(regs))
}

func (t *thread) setMask(mask uint64) error {
	return t.transfer(unix.PTRACE_SETSIGMASK, unsafe.Sizeof(mask), unsafe.Pointer(&mask))
}

// signal sends one that only this thread can take, unless it has died. What kill
// sends may go to any, and one that is not traced would act on it.
func (t *thread) signal(sig unix.Signal) {
	_, _, _ = unix.Syscall(unix.SYS_TKILL, uintptr(t.tid), uintptr(sig), 0)
}

// detach lets the thread run. If that fails, it has died or never stopped, and
// the kernel lets it go when the tracer ends.
func (t *thread) detach() { _ = t.ptrace(unix.PTRACE_DETACH, 0, 0) }

// peek reads the thread's memory. Only process_vm_readv waits for a page that
// an engine must fetch, and only the mem file grows a stack.
func (t *thread) peek(b []byte, addr uint64) error {
	local, remote := vectors(b, addr)
	if n, _ := unix.ProcessVMReadv(t.tid, local, remote, 0); n == len(b) {
		return nil
	}
	_, err := t.scratch.mem.ReadAt(b, int64(addr))
	return err
}

func (t *thread) poke(b []byte, addr uint64) error {
	local, remote := vectors(b, addr)
	_, err := unix.ProcessVMWritev(t.tid, local, remote, 0)
	return err
}

func vectors(b []byte, addr uint64) ([]unix.Iovec, []unix.RemoteIovec) {
	return []unix.Iovec{{Base: &b[0], Len: uint64(len(b))}}, []unix.RemoteIovec{{Base: uintptr(addr), Len: len(b)}}
}
