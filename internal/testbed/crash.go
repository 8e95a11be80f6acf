package testbed

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

var errWholeMachine = errors.New("this node is the whole machine, whose processes are not ours to stop: use a node of a cluster")

// Crash is the death of the machine. The link goes first, so peers hear nothing
// of it; then the commands, which may be making containers; then the containers;
// then all that runs in the node's network.
func (n *Node) Crash() error {
	if n.cluster == nil {
		return errWholeMachine
	}
	if err := n.CutLink(); err != nil {
		return err
	}
	err := errors.Join(Await(n.killCommands), n.deleteContainers(), Await(func() error {
		// A warden that sees its daemon die starts another.
		if _, err := n.stopAll(); err != nil {
			return err
		}
		return n.killAll()
	}))
	if err == nil && n.daemon != nil {
		<-n.exited // Its sockets stay open until its last thread is gone.
		n.daemon = nil
	}
	return err
}

// killCommands fails until it finds no runm to kill.
func (n *Node) killCommands() error {
	pids, err := n.Processes()
	pids = slices.DeleteFunc(pids, func(pid int) bool {
		exe, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid)) // It may have gone.
		return filepath.Base(exe) != "runm"
	})
	if err != nil || len(pids) == 0 {
		return err
	}
	signalAll(pids, unix.SIGKILL)
	return fmt.Errorf("the commands %v of %s outlive SIGKILL", pids, n.Name)
}

// Hang stops the processes in the node's network, whose kernel still answers
// for their sockets. Call resume before Close or Crash.
func (n *Node) Hang() (resume func(), err error) {
	if n.cluster == nil {
		return nil, errWholeMachine
	}
	pids, err := n.stopAll()
	resume = func() { signalAll(pids, unix.SIGCONT) }
	if err != nil {
		resume()
		return nil, err
	}
	return resume, nil
}

// stopAll returns once none of the node's processes runs. It lists those that
// it has signalled, even with an error.
func (n *Node) stopAll() (stopped []int, err error) {
	err = Await(func() error {
		// Before the listing, which then has every child that they have made.
		settled := !slices.ContainsFunc(stopped, canRun)
		pids, err := n.Processes()
		if err != nil {
			return err
		}
		signalAll(pids, unix.SIGSTOP)
		settled = settled && slices.Equal(pids, stopped)
		if stopped = pids; !settled {
			return fmt.Errorf("processes %v of %s have not all stopped", pids, n.Name)
		}
		return nil
	})
	return stopped, err
}

// canRun reports whether a process has a thread that is running or in an
// ordinary sleep. One in state D may never stop: it could be in vfork, waiting
// for a child that has.
func canRun(pid int) bool { return hasThreadIn(pid, "RS") }

func hasThreadIn(pid int, states string) bool {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid)) // The pattern is valid.
	return slices.ContainsFunc(threads, func(path string) bool {
		status, _ := os.ReadFile(path) // It may be gone.
		_, state, found := strings.Cut(string(status), "\nState:\t")
		return found && strings.Contains(states, state[:1])
	})
}

func signalAll(pids []int, signal unix.Signal) {
	for _, pid := range pids {
		_ = unix.Kill(pid, signal) // It may be gone.
	}
}
