// Package testbed builds a small private cluster on one machine, for the
// tests, the benchmark and the demo.
//
//	host
//	└─ test bed: own mount, network, pid and cgroup namespaces; own cgroups
//	   ├─ PID 1, which reaps orphans
//	   ├─ the program that called Enter
//	   └─ bridge ─┬─ veth ── node 10.77.0.1: own network namespace and directories
//	              └─ veth ── node 10.77.0.2
//
// It drives runm only through its command line. Of this module it imports only
// control, so that other packages' tests may use it, and it does not import testing.
package testbed

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The program runs three times, each a child of the one before: on the host,
// as PID 1, and inside. It runs again for each Trap. These variables tell it
// which run it is.
const (
	stageEnv   = "RUNM_TESTBED_STAGE"
	scratchEnv = "RUNM_TESTBED_SCRATCH"
	cgroupEnv  = "RUNM_TESTBED_CGROUPS"
	trapEnv    = "RUNM_TESTBED_TRAP"

	stageInit   = "init"
	stageInside = "inside"
	stageTracer = "tracer"
)

// Enter runs the program again inside a new test bed, and returns only there.
// The first process waits, removes the test bed with all that is in it, and
// exits as the program did. Call it first in main or TestMain. It needs root.
func Enter() { EnterAfter(nil) }

// EnterAfter is Enter with a step that runs once, on the host, where the
// network is still within reach. What setup puts in scratch is in Scratch.
func EnterAfter(setup func(scratch string) error) {
	var (
		code int
		err  error
	)
	switch os.Getenv(stageEnv) {
	case stageInside:
		return
	case stageInit:
		code, err = runInit()
	case stageTracer:
		err = runTracer()
	default:
		code, err = runHost(setup)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "test bed:", err)
		code = max(code, 1)
	}
	os.Exit(code)
}

// Scratch returns a directory that goes with the test bed. It is $TMPDIR too.
func Scratch() string { return os.Getenv(scratchEnv) }

func requireInside() error {
	if os.Getenv(stageEnv) != stageInside {
		return errors.New("not in a test bed: call testbed.Enter first")
	}
	return nil
}

// runHost makes what the kernel won't remove by itself, and outlives the rest
// to remove it.
func runHost(setup func(scratch string) error) (code int, err error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("namespaces and cgroups need root: run this with sudo, or through make")
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT)

	scratch, err := os.MkdirTemp("", "runm-bed-")
	if err != nil {
		return 0, err
	}
	// The test bed's mounts are invisible here, so this can't descend into one.
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	// Containers in user namespaces must reach their bundles.
	if err := os.Chmod(scratch, 0o755); err != nil {
		return 0, err
	}
	if setup != nil {
		if err := setup(scratch); err != nil {
			return 0, err
		}
	}

	groups, err := makeCgroups(scratch)
	defer func() { err = errors.Join(err, groups.remove()) }()
	if err != nil {
		return 0, err
	}

	cmd := self(stageEnv+"="+stageInit, scratchEnv+"="+scratch, "TMPDIR="+scratch, cgroupEnv+"="+groups.encode())
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWNET | unix.CLONE_NEWPID | unix.CLONE_NEWIPC | unix.CLONE_NEWUTS,
		Pdeathsig:  unix.SIGKILL,
	}
	runtime.LockOSThread() // Pdeathsig fires when the thread ends, not the process.
	if err := cmd.Start(); err != nil {
		return 0, fmt.Errorf("make namespaces: %w", err)
	}
	return supervise(cmd, groups, signals), nil
}

// supervise waits for PID 1, whose end kills every process in the test bed.
func supervise(pid1 *exec.Cmd, groups cgroups, signals <-chan os.Signal) int {
	done := make(chan struct{})
	go func() {
		_ = pid1.Wait() // The status is read below.
		close(done)
	}()
	tick := time.NewTicker(500 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case <-done:
			return exitCode(pid1.ProcessState.Sys().(syscall.WaitStatus))
		case sig := <-signals:
			if sig != unix.SIGQUIT { // That one asks the program for its stacks.
				sig = unix.SIGKILL
			}
			_ = pid1.Process.Signal(sig)
		case <-tick.C:
			// A process in a frozen v1 cgroup can't die, and PID 1 waits for it.
			if exiting(pid1.Process.Pid) {
				groups.thaw()
			}
		}
	}
}

// exiting reports whether a process has given up its executable, which it does
// early in its exit.
func exiting(pid int) bool {
	_, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid))
	return err != nil
}

// self returns a command that runs this program again, with more environment.
func self(env ...string) *exec.Cmd {
	path, err := os.Executable()
	return &exec.Cmd{
		Path: path, Err: err, Args: os.Args, Env: append(os.Environ(), env...),
		Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
	}
}

// exitCode renders a status as a shell would.
func exitCode(status syscall.WaitStatus) int {
	if status.Signaled() {
		return 128 + int(status.Signal())
	}
	return status.ExitStatus()
}
