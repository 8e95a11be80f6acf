package control

import (
	"context"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// StopDaemon ends the node's daemon, if one runs, and waits until it has gone.
func StopDaemon(ctx context.Context, node string) error {
	c, err := Dial(node)
	if errors.Is(err, ErrNoDaemon) {
		return nil
	}
	if err != nil {
		return err
	}
	defer c.Close()
	if _, err := Stop.Call(ctx, c, None{}); err != nil {
		return err
	}
	lock, err := os.Open(LockPath(NodeDir(node)))
	if err != nil {
		return err
	}
	defer lock.Close()
	for {
		if err := unix.Flock(int(lock.Fd()), unix.LOCK_SH); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError("flock", err)
		}
	}
}

// LockPath returns the file that a node's daemon keeps locked.
func LockPath(node string) string { return node + "/node.lock" }
