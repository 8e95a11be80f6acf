package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

// lockDir makes the node's directory this daemon's alone. A stand-in gives it up to
// any daemon that was started by hand.
func (n *node) lockDir(ctx context.Context) error {
	dir := n.config.Dir
	if err := control.MakeNodeDir(dir); err != nil && !n.config.StandIn { // That is the children's last chance.
		return err
	}
	lock, err := os.OpenFile(control.LockPath(dir), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	ctx, cancel := context.WithTimeoutCause(ctx, time.Minute, fmt.Errorf("the last daemon in %s does not answer, and has not gone", dir))
	// One that is going leaves its socket open and unanswered, so the lock is watched meanwhile.
	refused := make(chan error, 1)
	var asking sync.WaitGroup
	defer asking.Wait()
	defer cancel()
	for try := 0; ; try++ {
		err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		switch {
		case err == nil:
			return n.keepLocked(lock)
		case !errors.Is(err, unix.EWOULDBLOCK):
			return os.NewSyscallError("flock", err)
		case n.config.StandIn:
			return errStopping
		case try == 0:
			asking.Go(func() { refused <- n.askToYield(ctx) })
		}
		select {
		case err := <-refused:
			return err
		case <-time.After(time.Millisecond):
		}
	}
}

// keepLocked keeps the file open by a mapping. A descriptor would outlive this
// process in its warden.
func (n *node) keepLocked(lock *os.File) error {
	mapping, err := unix.Mmap(int(lock.Fd()), 0, 1, unix.PROT_NONE, unix.MAP_SHARED)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	n.onClose(func() { _ = unix.Munmap(mapping) })
	return os.NewSyscallError("madvise", unix.Madvise(mapping, unix.MADV_DONTFORK))
}

// askToYield returns once ctx ends, or a daemon answers that will stay.
func (n *node) askToYield(ctx context.Context) error {
	for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
		info, err := control.Describe.ToRunning(ctx, n.config.Dir, control.None{})
		if err == nil && (!info.StandIn || n.config.Automatic) {
			return fmt.Errorf("a daemon already runs in %s; end it with `runm daemon --stop`", n.config.Dir)
		}
		if err == nil {
			_, _ = control.Yield.ToRunning(ctx, n.config.Dir, control.None{}) // Else it is asked again.
		}
	}
	return context.Cause(ctx)
}

// loadKey returns the cluster key. A node that is given none is a cluster of
// its own.
func (n *node) loadKey() (*ref.ClusterKey, error) {
	if n.config.KeyFile != "" {
		return ref.LoadClusterKey(n.config.KeyFile)
	}
	path := filepath.Join(n.config.Dir, "node.key")
	key, err := ref.LoadClusterKey(path)
	if errors.Is(err, fs.ErrNotExist) {
		key = ref.NewClusterKey()
		err = key.Save(path)
	}
	return key, err
}
