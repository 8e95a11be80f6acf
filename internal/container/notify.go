package container

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/opencontainers/runc/libcontainer/system"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"
)

// When systemd sets $NOTIFY_SOCKET, the container gets a socket of its own, and
// only its word that it is ready is passed on. The socket's directory is
// mounted rather than the socket, since create and start are two processes and
// it is start that listens.
const (
	notifyEnv        = "NOTIFY_SOCKET"
	notifyDirName    = "notify" // In the container's state directory.
	notifySocketName = "notify.sock"
	notifyMount      = "/run/notify"

	livenessInterval = 100 * time.Millisecond
	barrierTimeout   = 30 * time.Second
)

// notifyDir is the socket's directory under its first name, or "" for none. It
// belongs in the state directory, which must not exist before the container
// does. So it is made beside it and moved in later: a mount follows a rename.
type notifyDir string

// withNotifyMount returns spec, or a copy with a notify socket if one is due.
func withNotifyMount(root string, spec *specs.Spec) (*specs.Spec, notifyDir, error) {
	if os.Getenv(notifyEnv) == "" || spec.Process == nil {
		return spec, "", nil
	}
	if err := os.MkdirAll(root, 0o700); err != nil {
		return nil, "", err
	}
	dir, err := os.MkdirTemp(root, ".notify-")
	if err != nil {
		return nil, "", err
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		notifyDir(dir).discard()
		return nil, "", err
	}
	return withSocketDir(spec, dir, notifyEnv, filepath.Join(notifyMount, notifySocketName)), notifyDir(dir), nil
}

func (d notifyDir) moveInto(root, id string) error {
	if d == "" {
		return nil
	}
	return os.Rename(string(d), filepath.Join(root, id, notifyDirName))
}

// discard removes the directory if it was not moved.
func (d notifyDir) discard() {
	if d != "" {
		_ = os.Remove(string(d))
	}
}

// readiness listens on a container's notify socket. Nil stands for no socket.
type readiness struct {
	conn *net.UnixConn
}

func listenForReady(root, id string) (*readiness, error) {
	if os.Getenv(notifyEnv) == "" {
		return nil, nil
	}
	dir, err := os.Open(filepath.Join(root, id, notifyDirName))
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil // It was created without one.
	}
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	// The real path may be longer than a socket's address can be.
	path := fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), notifySocketName)
	_ = os.Remove(path) // Left by a start that failed.
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path, Net: "unixgram"})
	if err != nil {
		return nil, fmt.Errorf("make the container's notify socket: %w", err)
	}
	if err := os.Chmod(path, 0o777); err != nil {
		conn.Close()
		return nil, err
	}
	return &readiness{conn}, nil
}

// relay waits until the container is ready or its init is gone. If it is
// ready, relay tells systemd so, and that mainPid is the process to watch.
func (r *readiness) relay(initPid, mainPid int) error {
	if r == nil {
		return nil
	}
	buf := make([]byte, 4096)
	for {
		if err := r.conn.SetReadDeadline(time.Now().Add(livenessInterval)); err != nil {
			return err
		}
		n, err := r.conn.Read(buf)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			if stat, err := system.Stat(initPid); err != nil || stat.State == system.Zombie {
				return nil
			}
			continue
		}
		if err != nil {
			return fmt.Errorf("read the container's notify socket: %w", err)
		}
		for line := range bytes.SplitSeq(buf[:n], []byte("\n")) {
			if !bytes.HasPrefix(line, []byte("READY=")) {
				continue
			}
			go r.discard()
			if err := notifyHost(string(line)+"\n", fmt.Sprintf("MAINPID=%d\n", mainPid)); err != nil {
				return fmt.Errorf("notify %s: %w", os.Getenv(notifyEnv), err)
			}
			return nil
		}
	}
}

// discard reads later messages, so that a full socket never blocks their sender.
func (r *readiness) discard() {
	err := r.conn.SetReadDeadline(time.Time{})
	for err == nil {
		_, err = r.conn.Read(make([]byte, 1))
	}
}

func (r *readiness) close() {
	if r != nil {
		r.conn.Close()
	}
}

// notifyHost returns when systemd has handled the messages. It tells their
// service by the sender's pid, so it would drop them if we exited first.
func notifyHost(messages ...string) error {
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	host := &unix.SockaddrUnix{Name: os.Getenv(notifyEnv)}
	for _, message := range messages {
		if err := unix.Sendto(socket, []byte(message), 0, host); err != nil {
			return err
		}
	}

	// systemd closes a barrier's descriptor when it comes to that message.
	closed, barrier, err := os.Pipe()
	if err != nil {
		return err
	}
	defer closed.Close()
	err = unix.Sendmsg(socket, []byte("BARRIER=1"), unix.UnixRights(int(barrier.Fd())), host, 0)
	barrier.Close()
	if err != nil {
		return err
	}
	if err := closed.SetReadDeadline(time.Now().Add(barrierTimeout)); err != nil {
		return err
	}
	if _, err := closed.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
		logrus.Warnf("%s did not acknowledge within %s", notifyEnv, barrierTimeout)
	}
	return nil
}
