package leanpool

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/cgroups/manager"
	"golang.org/x/sys/unix"
)

// Cgroup is an empty cgroup with no limits, in every hierarchy.
type Cgroup struct {
	// Paths holds its directories by controller, with "" for cgroup v2, as
	// NewWithPaths in github.com/opencontainers/cgroups/manager takes them.
	Paths map[string]string
}

// Close removes the cgroup, which must have no process in it.
func (c *Cgroup) Close() error { return cgroups.RemovePaths(maps.Clone(c.Paths)) }

// locateCgroup finds where a cgroup of that name belongs. It doesn't make it.
func locateCgroup(name string) (*Cgroup, error) {
	m, err := manager.New(&cgroups.Cgroup{Name: name, Resources: new(cgroups.Resources)})
	if err != nil {
		return nil, err
	}
	return &Cgroup{Paths: m.GetPaths()}, nil
}

// newChild makes a cgroup beneath c, and c too if need be. Its name is random,
// because containers outlive the pool that they came from.
func (c *Cgroup) newChild() (*Cgroup, error) {
	name := rand.Text()
	child := &Cgroup{Paths: make(map[string]string, len(c.Paths))}
	for controller, dir := range c.Paths {
		child.Paths[controller] = filepath.Join(dir, name)
	}
	m, err := manager.NewWithPaths(&cgroups.Cgroup{Resources: new(cgroups.Resources)}, child.Paths)
	if err == nil {
		err = m.Apply(-1) // No process.
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("make a cgroup: %w", err), child.Close())
	}
	return child, nil
}

// sweep removes c and its children, and returns those that are in use, which the
// kernel refuses to remove.
func (c *Cgroup) sweep() (busy []string) {
	for _, dir := range c.Paths {
		entries, _ := os.ReadDir(dir) // Usually there is no such directory.
		for _, entry := range entries {
			if entry.IsDir() {
				busy = append(busy, filepath.Join(dir, entry.Name()))
			}
		}
	}
	defer c.removeIfEmpty()
	return removeIdle(busy)
}

func removeIdle(dirs []string) (busy []string) {
	return slices.DeleteFunc(dirs, func(dir string) bool { return !errors.Is(unix.Rmdir(dir), unix.EBUSY) })
}

// sweepAgain goes on for a minute: the containers that the last pool's owner was
// building when it died may take a moment to follow it.
func sweepAgain(ctx context.Context, busy []string) {
	for pause := 10 * time.Millisecond; len(busy) > 0 && pause < time.Minute && ctx.Err() == nil; pause *= 2 {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
		busy = removeIdle(busy)
	}
}

func (c *Cgroup) removeIfEmpty() {
	for _, dir := range c.Paths {
		_ = unix.Rmdir(dir)
	}
}
