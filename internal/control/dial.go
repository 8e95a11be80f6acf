package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/sibling"
)

const (
	socketFile = "node.sock"

	startTimeout = 30 * time.Second
)

// ErrNoDaemon means that no daemon runs in a node's directory.
var ErrNoDaemon = errors.New("no daemon runs on this node")

// DefaultNode is the directory of the machine's own node.
const DefaultNode = "/run/runm"

// NodeDir returns dir, or else $RUNM_NODE, or else the machine's default node.
func NodeDir(dir string) string { return cmp.Or(dir, os.Getenv("RUNM_NODE"), DefaultNode) }

// MakeNodeDir makes a node's directory, or checks one that exists. The daemon acts as
// root on what it finds there.
func MakeNodeDir(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Stat(dir, &st); err != nil {
		return &os.PathError{Op: "stat", Path: dir, Err: err}
	}
	if st.Uid != 0 || st.Mode&0o022 != 0 {
		return fmt.Errorf("others than root can write to the node's directory %s; choose another, or make it root's with mode 0700", dir)
	}
	return nil
}

// LogPath returns the log of a daemon that nobody has started by hand.
func LogPath(node string) string { return filepath.Join(node, "daemon.log") }

// LockPath returns the file that a node's daemon keeps locked.
func LockPath(node string) string { return filepath.Join(node, "node.lock") }

// atSocket calls f with an address of the socket in dir that fits a sockaddr_un.
func atSocket(dir, name string, f func(*net.UnixAddr) error) error {
	path := filepath.Join(dir, name)
	if len(path) >= len(unix.RawSockaddrUnix{}.Path) {
		opened, err := os.Open(dir)
		if err != nil {
			return err
		}
		defer opened.Close()
		path = fmt.Sprintf("/proc/self/fd/%d/%s", opened.Fd(), name)
	}
	return f(&net.UnixAddr{Net: "unix", Name: path})
}

// Dial connects to the daemon in a node's directory.
func Dial(node string) (*Conn, error) { return DialContext(context.Background(), node) }

// DialContext is Dial for a caller that won't wait for ever.
func DialContext(ctx context.Context, node string) (*Conn, error) {
	if err := RequireArch(); err != nil {
		return nil, err
	}
	c := new(Conn)
	err := atSocket(NodeDir(node), socketFile, func(addr *net.UnixAddr) (err error) {
		// EAGAIN means that its backlog is full.
		for c.socket, err = net.DialUnix("unix", nil, addr); errors.Is(err, unix.EAGAIN) && ctx.Err() == nil; c.socket, err = net.DialUnix("unix", nil, addr) {
			time.Sleep(time.Millisecond)
		}
		return err
	})
	switch {
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ECONNREFUSED):
		return nil, ErrNoDaemon
	case errors.Is(err, unix.EACCES):
		return nil, cmp.Or(RequireRoot(), err)
	case err != nil:
		return nil, err
	}
	if !c.peerIsRoot() { // It would be given refs, and the caller's stdio.
		c.Close()
		return nil, fmt.Errorf("the socket in %s is not root's; choose a directory that only root can write to", NodeDir(node))
	}
	return c, nil
}

// Connect is Dial, but starts a daemon if none runs.
func Connect(ctx context.Context, node string) (*Conn, error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	c, err := Dial(node)
	if !errors.Is(err, ErrNoDaemon) {
		return c, err
	}
	if err := RequireRoot(); err != nil {
		return nil, err
	}
	node, err = filepath.Abs(NodeDir(node))
	if err != nil {
		return nil, err
	}
	exited, err := startDaemon(node)
	if err != nil {
		return nil, fmt.Errorf("start the node's daemon: %w", err)
	}

	ctx, cancel := context.WithTimeoutCause(ctx, startTimeout, errors.New("it did not answer; see "+LogPath(node)))
	defer cancel()
	for {
		var failure error
		select {
		case <-exited: // It may have lost a race with another, which will do.
			failure = errors.New(lastLine(LogPath(node)))
		case <-ctx.Done():
			failure = context.Cause(ctx)
		case <-time.After(time.Millisecond):
		}
		if c, err := Dial(node); !errors.Is(err, ErrNoDaemon) {
			return c, err
		}
		if failure != nil {
			return nil, fmt.Errorf("start the node's daemon: %w", failure)
		}
	}
}

// DaemonPath finds mitosisd: beside this program, and then on PATH.
func DaemonPath() (string, error) { return sibling.Path("mitosisd") }

func startDaemon(node string) (exited <-chan struct{}, err error) {
	path, err := DaemonPath()
	if err != nil {
		return nil, err
	}
	if err := MakeNodeDir(node); err != nil {
		return nil, err
	}
	log, err := os.OpenFile(LogPath(node), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()

	cmd := exec.Command(path, "--node", node, "--detached")
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + os.Getenv("PATH")}
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	done := make(chan struct{})
	go func() {
		_ = cmd.Wait() // Its log says why.
		close(done)
	}()
	return done, nil
}

func lastLine(path string) string {
	b, _ := os.ReadFile(path)
	text := strings.TrimSpace(string(b))
	return cmp.Or(text[strings.LastIndexByte(text, '\n')+1:], "it exited")
}
