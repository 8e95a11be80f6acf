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
	_, err = Stop.Call(ctx, c, None{})
	if errors.Is(err, errLost) { // Another may have taken its place.
		return StopDaemon(ctx, node)
	}
	if err != nil {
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

// RestartDaemon has the node's daemon execute itself anew, and waits until that answers.
func RestartDaemon(ctx context.Context, node string) error {
	before, err := Describe.ToRunning(ctx, node, None{})
	if err != nil {
		return err
	}
	if _, err := Restart.ToRunning(ctx, node, None{}); err != nil {
		return err
	}
	after, err := Describe.ToRunning(ctx, node, None{})
	switch {
	case errors.Is(err, errLost), errors.Is(err, ErrNoDaemon):
		return errors.New("the daemon did not start again; see its log")
	case err != nil:
		return err
	case after.StandIn && !before.StandIn:
		return errors.New("the daemon did not start again, and a stand-in serves its seeds and children, with no network; see its log, and start it again")
	case after.StandIn && after.Addr != "":
		return errors.New("a stand-in serves the node, with no network; see the daemon's log, and start it again")
	}
	return nil
}
