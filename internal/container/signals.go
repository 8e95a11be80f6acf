package container

// void runm_catch_signals(int fd);
import "C"

import (
	"errors"
	"fmt"
	"os"
	"os/signal"

	"github.com/opencontainers/runc/libcontainer/utils"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"
)

// signals holds the signals that we get, until there is a foreground process to
// pass them to.
type signals struct {
	received *os.File // A byte for each.
}

func catchSignals() (*signals, error) {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return nil, os.NewSyscallError("pipe2", err)
	}
	// Go would end the program after a write to a closed stdout.
	signal.Ignore(unix.SIGPIPE)
	C.runm_catch_signals(C.int(pipe[1]))
	return &signals{received: os.NewFile(uintptr(pipe[0]), "signals")}, nil
}

// forwardUntilExit passes signals to our child pid until it exits, and returns
// its status as a shell would. One loop both signals and reaps, so no signal
// can go to a pid that has been reused.
func (s *signals) forwardUntilExit(pid int, stdio *stdio) (int, error) {
	for {
		if status, exited, err := reap(pid); exited || err != nil {
			return status, err
		}
		var number [1]byte
		if _, err := s.received.Read(number[:]); err != nil {
			return 0, err
		}
		switch sig := unix.Signal(number[0]); sig {
		case unix.SIGCHLD:
		case unix.SIGWINCH:
			if stdio.terminal != nil {
				stdio.terminal.resize()
			}
		default:
			logrus.Debugf("forwarding signal %d (%s) to %d", int(sig), unix.SignalName(sig), pid)
			if err := unix.Kill(pid, sig); err != nil {
				logrus.Errorf("forward signal %d to %d: %v", int(sig), pid, err)
			}
		}
	}
}

// reap collects every child that has exited, adopted ones too, and reports
// whether pid was among them.
func reap(pid int) (status int, exited bool, err error) {
	for {
		var ws unix.WaitStatus
		child, err := unix.Wait4(-1, &ws, unix.WNOHANG, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil && !exited:
			return 0, false, fmt.Errorf("wait for process %d: %w", pid, err)
		case child <= 0:
			return status, exited, nil
		case child == pid:
			status, exited = utils.ExitStatus(ws), true
		}
	}
}

// killChild ends our child pid and reaps it, unless that was done already.
func killChild(pid int) {
	if child, err := unix.Wait4(pid, nil, unix.WNOHANG, nil); child != 0 || err != nil {
		return
	}
	_ = unix.Kill(pid, unix.SIGKILL)
	for {
		if _, err := unix.Wait4(pid, nil, 0, nil); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}
