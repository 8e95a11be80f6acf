package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// What a system call returns inside the kernel when it is to be made again.
const (
	restartSys    = -512
	restartNoIntr = -513
	restartNoHand = -514
	restartBlock  = -516

	syscallLength = 2
	noSyscall     = ^uint64(0)
)

var (
	le = binary.LittleEndian

	errUnsettled = errors.New("it was caught between two states")
)

// hideInterruption makes the calls that fail with EINTR after any stop start
// again instead, unless a signal handler runs. A relative timeout starts over.
func hideInterruption(regs *unix.PtraceRegs) {
	if int64(regs.Rax) != -int64(unix.EINTR) {
		return
	}
	switch regs.Orig_rax {
	case unix.SYS_EPOLL_WAIT, unix.SYS_EPOLL_PWAIT, unix.SYS_EPOLL_PWAIT2, unix.SYS_RT_SIGTIMEDWAIT,
		unix.SYS_SEMOP, unix.SYS_SEMTIMEDOP, unix.SYS_IO_GETEVENTS, unix.SYS_IO_URING_ENTER,
		// These do so on a socket that has a timeout.
		unix.SYS_READ, unix.SYS_READV, unix.SYS_WRITE, unix.SYS_WRITEV, unix.SYS_ACCEPT, unix.SYS_ACCEPT4,
		unix.SYS_RECVFROM, unix.SYS_RECVMSG, unix.SYS_RECVMMSG, unix.SYS_SENDTO, unix.SYS_SENDMSG, unix.SYS_SENDMMSG,
		unix.SYS_CONNECT, unix.SYS_SENDFILE, unix.SYS_SPLICE, unix.SYS_PREADV2, unix.SYS_PWRITEV2:
		code := int64(restartNoHand)
		regs.Rax = uint64(code)
	}
}

// rewound returns the registers with which a thread goes back to its program:
// if it was in a system call, those that make the call again. A call that
// sleeps for a given time goes on as the call number resumed.
func rewound(regs unix.PtraceRegs, resumed uint64) unix.PtraceRegs {
	if regs.Orig_rax == noSyscall {
		return regs
	}
	switch int64(regs.Rax) {
	case restartSys, restartNoIntr, restartNoHand:
		regs.Rax = regs.Orig_rax
	case restartBlock:
		regs.Rax = resumed
	default:
		return regs
	}
	regs.Rip -= syscallLength
	return regs
}

func (t *thread) noteWait() {
	b, _ := t.dir.Read("wchan") // Without it, interruptedCall may fail.
	t.wchan = string(b)
}

// interruptedCall returns the number of the call that a thread is in.
//
// After an earlier stop, a timed wait goes on as restart_syscall, whose state
// stays in the parent's kernel. Its arguments are still in the registers, and
// the place where it slept tells which call they are for.
func interruptedCall(regs *unix.PtraceRegs, wchan string) (nr uint64, known bool) {
	switch {
	case regs.Orig_rax != unix.SYS_RESTART_SYSCALL || int64(regs.Rax) != restartBlock:
		return regs.Orig_rax, true
	case strings.Contains(wchan, "futex"):
		return unix.SYS_FUTEX, true
	case strings.Contains(wchan, "poll"):
		return unix.SYS_POLL, true
	case !strings.Contains(wchan, "nanosleep") && !strings.Contains(wchan, "sys"):
		return 0, false
	case regs.Rsi == 0 && int32(regs.Rdi) < 4096 && regs.Rdi>>32 == 0 || int64(regs.Rdi) < 0: // A clock, not a pointer.
		return unix.SYS_CLOCK_NANOSLEEP, true
	}
	return unix.SYS_NANOSLEEP, true
}

// settled reports whether the thread can be described as it is.
func (t *thread) settled() bool {
	if _, known := interruptedCall(&t.regs, t.wchan); !known || t.scratch.Has(t.regs.Rip) {
		return false
	}
	// The kernel may have wound it back to restart_syscall already.
	var next [syscallLength]byte
	return t.regs.Rax != unix.SYS_RESTART_SYSCALL || t.peek(next[:], t.regs.Rip) != nil || next != [syscallLength]byte{0x0f, 0x05}
}

// rseqConfig is struct ptrace_rseq_configuration.
type rseqConfig struct {
	addr            uint64
	size, signature uint32
	_               uint64
}

// abortRseq sends a thread that is in a restartable sequence to its abort
// handler, as the kernel would have done if it had not been made to run our code.
func (t *thread) abortRseq() error {
	if t.rseq.addr == 0 {
		return nil
	}
	var pointer [8]byte
	if err := t.peek(pointer[:], t.rseq.addr+8); err != nil {
		return fmt.Errorf("read its rseq area: %w", err)
	}
	if le.Uint64(pointer[:]) == 0 {
		return nil
	}
	var section [32]byte // struct rseq_cs
	if err := t.peek(section[:], le.Uint64(pointer[:])); err != nil {
		return fmt.Errorf("read its rseq section: %w", err)
	}
	if start, length := le.Uint64(section[8:]), le.Uint64(section[16:]); t.regs.Rip-start < length {
		t.regs.Rip = le.Uint64(section[24:])
	}
	return nil
}
