package libmitosis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

// ErrKilled means that the node killed a child, as when a page could not be had.
var ErrKilled = errors.New("the child was killed")

// ErrStatusLost means that a child has exited, but that its daemon had been restarted on a
// Linux older than 6.15, which keeps no status for the next.
var ErrStatusLost = control.ErrStatusLost

// ForkSocketPath is where a child finds the socket of ForkOptions.ForkSocket.
const ForkSocketPath = control.ChildSocketDir + "/" + control.ForkSocketFile

// ForkOptions are the choices of a Fork.
type ForkOptions struct {
	// Bundle is the directory of the child's OCI bundle. Empty means the
	// parent's configuration, which only the node that prepared the seed has,
	// and whose root must still be there.
	Bundle string
	// Eager fetches all pages before the child runs. It then depends on no
	// other node.
	Eager bool
	// ForkSocket, if set, lets the child prepare itself, with these options, through
	// a fork socket at ForkSocketPath. A child has its parent's environment, so
	// it is the parent that must be started with that path in $RUNM_FORK_SOCKET.
	ForkSocket *PrepareOptions
	// The child's stdio. Nil means /dev/null. The caller may close its own
	// copies once Fork has returned.
	Stdin, Stdout, Stderr *os.File
}

// Child is a running container that was forked from a seed. It has its own
// cgroup and namespaces, and its own overlay on a writable root. When it exits,
// the daemon deletes it.
type Child struct {
	// ID is the container's id, for runm's commands and for Prepare.
	ID string
	// Pid is its init's pid on this machine.
	Pid int

	ended  chan struct{}
	status int
	err    error
}

// Fork starts a child of a seed, which is a ref or a name, and returns once it
// runs. The child is killed when ctx ends, or when this process does.
func (n Node) Fork(ctx context.Context, seed string, opts ForkOptions) (*Child, error) {
	child, err := n.fork(ctx, seed, opts)
	if err != nil {
		return nil, fmt.Errorf("cannot fork from %s: %w", ref.Redact(seed), err)
	}
	return child, nil
}

func (n Node) fork(ctx context.Context, seed string, opts ForkOptions) (_ *Child, err error) {
	request := control.ForkRequest{Seed: control.Seed{Word: seed, Scope: n.Scope}, Count: 1, Eager: opts.Eager}
	if own := opts.ForkSocket; own != nil {
		request.ForkSocket = &control.PrepareRequest{Name: own.Name, Scope: n.Scope, TTL: own.TTL, Replicas: own.Replicas}
	}
	if request.Root, err = n.root(); err == nil && opts.Bundle != "" {
		request.Bundle, err = filepath.Abs(opts.Bundle)
	}
	if err != nil {
		return nil, err
	}
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer null.Close()

	brood, err := control.NewBrood(ctx, n.Dir, request, cmp.Or(opts.Stdin, null), cmp.Or(opts.Stdout, null), cmp.Or(opts.Stderr, null))
	if err != nil {
		return nil, err
	}
	started, err := brood.Next(ctx)
	if err != nil {
		brood.Close()
		return nil, err
	}

	child := &Child{ID: started.ID, Pid: started.Pid, ended: make(chan struct{})}
	go func() {
		defer close(child.ended)
		defer brood.Close()
		exit, err := brood.Next(ctx)
		switch child.status = exit.Status; {
		case err != nil:
			child.status, child.err = -1, err
		case exit.Reason != "":
			child.err = fmt.Errorf("%w: %s", ErrKilled, exit.Reason)
		case exit.Status == control.StatusLost:
			child.err = ErrStatusLost
		}
	}()
	return child, nil
}

// Wait waits until the child has exited and is deleted, and returns its exit
// status: 128 plus the signal, if one ended it. If the node killed it, the error
// wraps ErrKilled and says why. If Fork's context ended first, the status is -1,
// as it is with ErrStatusLost.
func (c *Child) Wait() (int, error) {
	<-c.ended
	return c.status, c.err
}
