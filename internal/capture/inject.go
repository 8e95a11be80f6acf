package capture

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// syscallStop is the signal of a stop on the way into a system call, or out of it.
const syscallStop = unix.SIGTRAP | 0x80

var errStrayed = errors.New("a thread did not make the call that it was given; resume the container if it is paused, and keep other processes from writing to its code")

// caller makes system calls in a stopped thread's name.
type caller struct {
	*thread
	// cloned is the pid of the last process that a call made.
	cloned int
	// cloneStopped is set once that process has reported its first stop.
	cloneStopped bool
	// stopOwed is set if a SIGSTOP came, and was held back.
	stopOwed bool
	// overdue is set if the next SIGSTOP is our own, to a thread that has strayed.
	overdue atomic.Bool
}

// borrow lends the thread to f, and then puts it back as it was. At every
// instant in between, a thread that is left alone gets back by itself.
func (t *thread) borrow(f func(*caller) error) error {
	if err := t.scratch.load(t); err != nil {
		return err
	}
	c := &caller{thread: t}
	t.scratch.inUse = true
	err := c.aim(callEntry+syscallLength, 0)
	if err == nil {
		err = t.setMask(^uint64(0))
	}
	if err == nil {
		err = f(c)
	}
	if restoreErr := c.restore(); restoreErr != nil {
		return restoreErr
	}
	t.scratch.inUse = false
	return err
}

// restore first moves the thread to a stop in the kernel's signal code: only
// from there is an interrupted system call started again.
func (c *caller) restore() error {
	if c.overdue.Load() { // The signal came too late for its run, and would stop the program.
		if _, err := c.call(unix.SYS_GETPID); err != nil && !errors.Is(err, errStrayed) {
			return err
		}
	}
	if err := c.ptrace(unix.PTRACE_INTERRUPT, 0, 0); err != nil {
		return errExited
	}
	if err := c.runUntil(unix.PTRACE_CONT, func(s unix.WaitStatus) bool { return event(s) == unix.PTRACE_EVENT_STOP }); err != nil {
		return err
	}
	if c.stopOwed {
		_ = unix.Kill(c.tid, unix.SIGSTOP)
	}
	return errors.Join(c.setMask(c.mask), c.setRegs(&c.regs))
}

// aim points the thread at an entry of the injected code.
func (c *caller) aim(entry uint64, nr uintptr, args ...uint64) error {
	regs := c.regs
	regs.Rip, regs.Rax, regs.Orig_rax = c.scratch.Start+entry, uint64(nr), noSyscall
	for i, register := range []*uint64{&regs.Rdi, &regs.Rsi, &regs.Rdx, &regs.R10, &regs.R8, &regs.R9} {
		if *register = 0; i < len(args) {
			*register = args[i]
		}
	}
	return c.setRegs(&regs)
}

// runUntil resumes the thread until it comes to a stop that is wanted.
func (c *caller) runUntil(request int, wanted func(unix.WaitStatus) bool) error {
	for {
		if err := c.ptrace(request, 0, 0); err != nil {
			return errExited
		}
		status, err := c.next()
		switch {
		case err != nil:
			return err
		case wanted(status):
			return nil
		case event(status) == unix.PTRACE_EVENT_CLONE:
			pid, err := unix.PtraceGetEventMsg(c.tid)
			if err != nil {
				return errExited
			}
			c.cloned = int(pid)
		case event(status) != 0:
		case status.StopSignal() == unix.SIGSTOP && c.overdue.Swap(false):
			return errStrayed
		case status.StopSignal() == unix.SIGSTOP: // No mask blocks it.
			c.stopOwed = true
		default:
			return fmt.Errorf("thread %d got %v in injected code", c.tid, status.StopSignal())
		}
	}
}

// next waits for the thread's next stop. It listens to every tracee: a thread
// that is killed just before it is resumed passes its last stop unseen, and then
// waits for the others, which are held at theirs.
func (c *caller) next() (unix.WaitStatus, error) {
	for {
		tid, status, err := wait(-1, unix.WNOTHREAD)
		if err != nil || tid == c.tid {
			return status, err
		}
		c.cloneStopped = true
	}
}

// call makes a system call. If that fails, the error is its unix.Errno.
func (c *caller) call(nr uintptr, args ...uint64) (uint64, error) {
	return c.callAt(callEntry, nr, args...)
}

func (c *caller) callAt(entry uint64, nr uintptr, args ...uint64) (uint64, error) {
	if err := c.aim(entry, nr, args...); err != nil {
		return 0, errExited
	}
	if err := c.enter(nr, args); err != nil {
		return 0, err
	}
	if err := c.runToSyscall(); err != nil {
		return 0, err
	}
	var regs unix.PtraceRegs
	if err := unix.PtraceGetRegs(c.tid, &regs); err != nil {
		return 0, errExited
	}
	if errno := -int64(regs.Rax); errno > 0 && errno < 4096 {
		return 0, unix.Errno(errno)
	}
	return regs.Rax, nil
}

func (c *caller) runToSyscall() error {
	return c.runUntil(unix.PTRACE_SYSCALL, func(s unix.WaitStatus) bool { return s.StopSignal() == syscallStop })
}

// enter runs the thread into the call that it is aimed at, and cancels any other.
// Its seccomp filter is suspended, and the code lies in the container's memory.
func (c *caller) enter(nr uintptr, args []uint64) error {
	sent := make(chan struct{})
	watchdog := time.AfterFunc(stopTimeout, func() {
		defer close(sent)
		c.interrupt()
	})
	err := c.runToSyscall()
	if !watchdog.Stop() {
		<-sent
	}
	if err != nil || c.isEntering(nr, args...) {
		return err
	}
	if c.aim(callEntry+syscallLength, 0) != nil || c.runToSyscall() != nil {
		_ = unix.Kill(c.tid, unix.SIGKILL) // Then the kernel skips the call.
		return errExited
	}
	return errStrayed
}

// interrupt ends a run that is overdue. Only the tracer's own thread could use ptrace for that.
func (c *caller) interrupt() {
	c.overdue.Store(true)
	c.signal(unix.SIGSTOP)
}

// isEntering reports whether the thread is stopped on its way into just that call.
func (t *thread) isEntering(nr uintptr, args ...uint64) bool {
	type entry struct {
		nr   uint64
		args [6]uint64
	}
	var info struct { // struct ptrace_syscall_info
		op   uint8
		arch uint32
		_    [2]uint64
		entry
	}
	want := entry{nr: uint64(nr)}
	copy(want.args[:], args)
	return t.transfer(unix.PTRACE_GET_SYSCALL_INFO, unsafe.Sizeof(info), unsafe.Pointer(&info)) == nil &&
		info.op == unix.PTRACE_SYSCALL_INFO_ENTRY && info.arch == unix.AUDIT_ARCH_X86_64 && info.entry == want
}

// bufferSize is the most that a call can be given to read or write.
const bufferSize = 32

// buffer returns the address of memory that exchange lends to a call: just
// below the stack's red zone.
func (c *caller) buffer() uint64 { return (c.regs.Rsp - 128 - bufferSize) &^ 15 }

// exchange makes a call that has buffer among its arguments. The buffer holds
// in when the call is made, and what it holds afterwards is returned.
func (c *caller) exchange(in []byte, nr uintptr, args ...uint64) (words [bufferSize / 8]uint64, err error) {
	// On a goroutine's small stack, this memory may be somebody else's.
	var original, out [bufferSize]byte
	if err := c.peek(original[:], c.buffer()); err != nil {
		return words, fmt.Errorf("read thread %d's stack: %w", c.tid, err)
	}
	if len(in) > 0 {
		err = c.poke(in, c.buffer())
	}
	if err == nil {
		_, err = c.call(nr, args...)
	}
	if err = errors.Join(err, c.peek(out[:], c.buffer()), c.poke(original[:], c.buffer())); err != nil {
		return words, fmt.Errorf("system call %d in thread %d: %w", nr, c.tid, err)
	}
	for i := range words {
		words[i] = le.Uint64(out[8*i:])
	}
	return words, nil
}

// ask is exchange for a call that only writes to the buffer.
func (c *caller) ask(nr uintptr, args ...uint64) ([bufferSize / 8]uint64, error) {
	return c.exchange(nil, nr, args...)
}
