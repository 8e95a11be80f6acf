package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
)

// Socket returns the path of the daemon's local socket.
func (n *Node) Socket() string { return filepath.Join(n.Dir, "node.sock") }

// StartDaemon runs `runm daemon` at the node's address, and waits until it
// accepts commands.
func (n *Node) StartDaemon(keyFile string, flags ...string) error {
	log, err := os.OpenFile(n.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := n.Command(append([]string{"daemon", "--listen", n.Addr, "--key-file", keyFile}, flags...)...)
	cmd.Stdout, cmd.Stderr = log, log
	if err := n.InNetwork(cmd.Start); err != nil {
		return err
	}
	n.daemon, n.exited = cmd, watch(cmd)

	var died error
	timeout := Await(func() error {
		select {
		case <-n.exited:
			died = errors.New(cmd.ProcessState.String())
			return nil
		default:
			// The socket may be an earlier daemon's, or a stand-in's.
			pid, err := n.listenerPid()
			if err == nil && pid != cmd.Process.Pid {
				return fmt.Errorf("process %d has the socket", pid)
			}
			if err == nil {
				_, err = control.Describe.ToRunning(context.Background(), n.Dir, control.None{})
			}
			return err
		}
	})
	if err := errors.Join(died, timeout); err != nil {
		return fmt.Errorf("start the daemon of %s: %w\n%s", n.Name, err, n.DaemonLog())
	}
	return nil
}

// DaemonAnswers reports whether a daemon serves the node, or a stand-in comes to.
func (n *Node) DaemonAnswers() bool {
	ctx, cancel := context.WithTimeout(context.Background(), Patience())
	defer cancel()
	_, err := control.Describe.ToRunning(ctx, n.Dir, control.None{})
	return err == nil
}

// DaemonLog returns all that the daemons of StartDaemon have printed.
func (n *Node) DaemonLog() string {
	data, _ := os.ReadFile(n.log) // No daemon, no log.
	return string(data)
}

// findRace fails if the race detector has reported in the log of a daemon that started
// by itself, which has no $GORACE to send that elsewhere.
func (n *Node) findRace() error {
	log, _ := os.ReadFile(control.LogPath(n.Dir)) // There may have been none.
	if _, report, found := strings.Cut(string(log), "WARNING: DATA RACE"); found {
		return fmt.Errorf("a daemon of %s has a data race:%s", n.Name, report)
	}
	return nil
}

// DaemonPid returns the pid of the node's daemon, whoever started it.
func (n *Node) DaemonPid() (int, error) {
	if n.daemon != nil {
		return n.daemon.Process.Pid, nil
	}
	return n.listenerPid()
}

// Forget tells the node that its daemon has been ended by other means.
func (n *Node) Forget() { n.daemon = nil }

func (n *Node) listenerPid() (int, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: n.Socket()})
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	file, err := conn.File()
	if err != nil {
		return 0, err
	}
	defer file.Close()
	peer, err := unix.GetsockoptUcred(int(file.Fd()), unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, fmt.Errorf("ask who listens at %s: %w", n.Socket(), err)
	}
	return int(peer.Pid), nil
}

// StopDaemon ends the daemon in good order, and waits until it is gone.
func (n *Node) StopDaemon() error {
	return n.endDaemon(func(int) error {
		_, err := n.Runm("daemon", "--stop")
		return err
	})
}

// KillDaemon sends SIGKILL to the daemon alone, and waits until it is gone.
func (n *Node) KillDaemon() error { return n.SignalDaemon(unix.SIGKILL) }

// SignalDaemon is KillDaemon for any signal that ends it.
func (n *Node) SignalDaemon(signal unix.Signal) error {
	return n.endDaemon(func(pid int) error { return unix.Kill(pid, signal) })
}

func (n *Node) endDaemon(end func(pid int) error) error {
	pid, err := n.DaemonPid()
	if err != nil {
		return err
	}
	if err := end(pid); err != nil {
		return err
	}
	n.daemon = nil
	return Await(func() error {
		if unix.Kill(pid, 0) == nil {
			return fmt.Errorf("the daemon of %s still runs", n.Name)
		}
		return nil
	})
}

func (n *Node) dial() error {
	conn, err := net.DialTimeout("unix", n.Socket(), Scale(time.Second))
	if err != nil {
		return err
	}
	return conn.Close()
}
