package container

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
	received chan os.Signal
	caught   chan struct{}
}

// catchSignals works in the background, because Go takes a round trip between
// two threads for each signal that it starts to catch.
func catchSignals() *signals {
	s := &signals{received: make(chan os.Signal, 512), caught: make(chan struct{})}
	go func() {
		signal.Notify(s.received, unix.SIGCHLD, unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGPIPE)
		close(s.caught)
		signal.Notify(s.received)
	}()
	return s
}

// awaitCaught returns once no usual signal can end us and orphan the process.
func (s *signals) awaitCaught() {
	<-s.caught
}

// forwardUntilExit passes signals to our child pid until it exits, and returns
// its status as a shell would. One loop both signals and reaps, so no signal
// can go to a pid that has been reused.
func (s *signals) forwardUntilExit(pid int, stdio *stdio) (int, error) {
	for {
		if status, exited, err := reap(pid); exited || err != nil {
			return status, err
		}
		switch sig := (<-s.received).(unix.Signal); sig {
		case unix.SIGCHLD:
		case unix.SIGURG: // Go's scheduler sends it to preempt.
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
