package testbed

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// stepsToRelief is how many more steps a lasting fault lasts, at most.
	stepsToRelief = 100
	// quietTime is how long a trap that is being closed waits for a further step: a
	// daemon works on after its reply.
	quietTime = 50 * time.Millisecond

	// closingFD is a pipe that ends when the trap is closed.
	closingFD = 3
)

// tracer is the process behind a Trap. It prints a Catch when it is in place, and
// another at the step or at its end. From the step it goes on if it reads a byte. The
// kernel lets its tracees go when it exits.
type tracer struct {
	Trap
	pids map[int]int // by thread

	// mu is held while a tracee's stop is in hand, so that no exit loses its signal.
	mu    sync.Mutex
	steps int
}

func runTracer() error {
	t := &tracer{pids: make(map[int]int)}
	if err := json.Unmarshal([]byte(os.Getenv(trapEnv)), &t.Trap); err != nil {
		return err
	}
	ended := make(chan error, 2)
	go func() { ended <- t.trace() }()
	go func() { ended <- t.awaitClosing() }()
	if err := <-ended; err != nil {
		return err
	}
	if t.mu.Lock(); t.struck() {
		return nil
	}
	return report(Catch{Steps: t.steps})
}

func report(c Catch) error { return json.NewEncoder(os.Stdout).Encode(c) }

func (t *tracer) struck() bool { return t.At > 0 && t.steps >= t.At }

func (t *tracer) awaitClosing() error {
	_, err := io.Copy(io.Discard, os.NewFile(closingFD, "closing"))
	for last := -1; err == nil; time.Sleep(Scale(quietTime)) {
		t.mu.Lock()
		done := t.struck() || t.steps == last
		last = t.steps
		t.mu.Unlock()
		if done {
			break
		}
	}
	return err
}

func (t *tracer) trace() error {
	runtime.LockOSThread()
	for _, pid := range t.Pids {
		if err := t.seize(pid); err != nil {
			return fmt.Errorf("trace process %d: %w", pid, err)
		}
	}
	err := report(Catch{})
	for more := true; more && err == nil; {
		var status unix.WaitStatus
		switch tid, waitErr := unix.Wait4(-1, &status, unix.WALL, nil); {
		case errors.Is(waitErr, unix.ECHILD):
			return nil
		case waitErr == nil && status.Stopped():
			more, err = t.stopped(tid, status)
		}
	}
	return err
}

// seize goes round until no thread is new. Those that a tracee starts are traced.
func (t *tracer) seize(pid int) error {
	options := unix.PTRACE_O_TRACESYSGOOD | unix.PTRACE_O_TRACECLONE | unix.PTRACE_O_TRACEEXEC
	if t.Offspring {
		options |= unix.PTRACE_O_TRACEFORK | unix.PTRACE_O_TRACEVFORK
	}
	for more := true; more; {
		threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
		if err != nil {
			return err
		}
		more = false
		for _, thread := range threads {
			tid, _ := strconv.Atoi(thread.Name()) // They are numbers.
			if t.pids[tid] != 0 {
				continue
			}
			t.pids[tid], more = pid, true
			// Any other thread may be ending, or traced since its start.
			if err := ptrace(unix.PTRACE_SEIZE, tid, uintptr(options)); err != nil && tid == pid {
				return err
			}
			if !t.Offspring {
				_ = ptrace(unix.PTRACE_INTERRUPT, tid, 0)
			}
		}
	}
	return nil
}

// stopped lets a thread go on, and reports whether the tracer does.
func (t *tracer) stopped(tid int, status unix.WaitStatus) (more bool, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	signal, request := status.StopSignal(), unix.PTRACE_SYSCALL
	if t.Offspring && slices.Contains(t.Pids, t.pidOf(tid)) {
		request = unix.PTRACE_CONT
	}
	if signal == unix.SIGTRAP|0x80 {
		if c, ok := entering(tid); ok && t.Steps.include(c) && (t.Name == "" || commandName(t.pidOf(tid)) == t.Name) {
			if t.steps++; t.steps == t.At {
				if err := report(Catch{Steps: t.steps, Pid: t.pidOf(tid), Call: c.String()}); err != nil {
					return false, err
				}
				if _, err := os.Stdin.Read(make([]byte, 1)); err != nil {
					return false, nil
				}
			}
		}
	}
	if isEvent := status>>16 != 0; isEvent || signal == unix.SIGTRAP|0x80 {
		signal = 0
	}
	_ = ptrace(request, tid, uintptr(signal)) // It may have been killed.
	return !t.struck() || t.steps < t.At+stepsToRelief, nil
}

func (t *tracer) pidOf(tid int) int {
	if t.pids[tid] == 0 {
		status, _ := ReadCounters(fmt.Sprintf("/proc/%d/status", tid)) // A tracee stays until we reap it.
		t.pids[tid] = int(status["Tgid"])
	}
	return t.pids[tid]
}

// commandName returns "" for a process that has gone.
func commandName(pid int) string {
	name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	return strings.TrimSuffix(string(name), "\n")
}

// entering returns the call that a thread is about to make, unless it has made it.
func entering(tid int) (call, bool) {
	var info struct { // struct ptrace_syscall_info
		op     uint8
		_      [23]byte
		number uint64
		args   [6]uint64
	}
	_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_GET_SYSCALL_INFO, uintptr(tid), unsafe.Sizeof(info), uintptr(unsafe.Pointer(&info)), 0, 0)
	return call{tid, info.number, info.args}, errno == 0 && info.op == unix.PTRACE_SYSCALL_INFO_ENTRY
}

func ptrace(request, tid int, data uintptr) error {
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, uintptr(request), uintptr(tid), 0, data, 0, 0); errno != 0 {
		return errno
	}
	return nil
}
