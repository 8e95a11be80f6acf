package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

// lockDir makes the node's directory this daemon's alone. A dead daemon's
// warden has the lock until it has ended that daemon's children.
func lockDir(ctx context.Context, dir string) (unlock func(), err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(control.LockPath(dir), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, 20*time.Second, fmt.Errorf("the last daemon in %s is still ending its children", dir))
	defer cancel()
	for {
		err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			return func() { lock.Close() }, nil
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = context.Cause(ctx)
			if answers(ctx, dir) {
				err = fmt.Errorf("a daemon already runs in %s; end it with `runm daemon --stop`", dir)
			}
		}
		if err != nil {
			lock.Close()
			return nil, err
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func answers(ctx context.Context, dir string) bool {
	c, err := control.Dial(dir)
	if err != nil {
		return false
	}
	defer c.Close()
	_, err = control.List.Call(ctx, c, control.None{})
	return err == nil
}

// loadKey returns the cluster key. A node that is given none is a cluster of
// its own.
func loadKey(config Config) (*ref.ClusterKey, error) {
	if config.KeyFile != "" {
		return ref.LoadClusterKey(config.KeyFile)
	}
	path := filepath.Join(config.Dir, "node.key")
	key, err := ref.LoadClusterKey(path)
	if errors.Is(err, fs.ErrNotExist) {
		key = ref.NewClusterKey()
		err = key.Save(path)
	}
	return key, err
}
