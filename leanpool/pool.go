// Package leanpool makes the slow parts of a container ahead of time.
//
// A [Shell] is a set of fresh namespaces and an empty cgroup, for one container
// to use once. A [Pool] keeps some ready, and replaces them in the background.
// The caller needs CAP_SYS_ADMIN. The package knows nothing of the rest of runm.
package leanpool

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"
)

const (
	// startTime is how long the taker of a shell gets to start its container.
	// A refill would take a CPU from it, and the kernel's cgroup lock.
	startTime = 25 * time.Millisecond

	// retryDelay is how long a pool rests after it fails to make a part.
	retryDelay = time.Second
)

// Namespaces selects the namespaces of a shell.
type Namespaces struct {
	Network, IPC, UTS bool
}

// Config describes a pool.
type Config struct {
	// Name tells this pool's cgroups from those of other pools on the machine.
	// Two pools that are open at once must not share one.
	Name string
	// Size is how many shells to keep ready. Zero turns the pool off.
	Size int

	// Namespaces and Cgroup are the parts that each shell has.
	Namespaces Namespaces
	Cgroup     bool

	// OnError, if set, hears of each failure to make a part in the background.
	// The pool tries again later.
	OnError func(error)
}

// Pool keeps shells ready. It is safe for concurrent use.
type Pool struct {
	namespaces stock[*Shell]
	cgroups    stock[*Cgroup]
	parent     *Cgroup

	stop    context.CancelFunc
	filling sync.WaitGroup
	close   func() error
}

// New returns a pool, which starts to fill. Its cgroups are beneath one named
// runm-pool-NAME, which is where libcontainer puts a container that names no
// cgroup. New removes the empty ones that an earlier pool of that name left.
func New(config Config) (*Pool, error) {
	if config.Size < 0 {
		return nil, fmt.Errorf("a pool's size can't be %d", config.Size)
	}
	p := new(Pool)
	var busy []string
	if config.Cgroup {
		if config.Name == "" || strings.ContainsAny(config.Name, "/\n") {
			return nil, fmt.Errorf("a pool of cgroups needs a name with no slash or newline, not %q", config.Name)
		}
		var err error
		if p.parent, err = locateCgroup("runm-pool-" + config.Name); err != nil {
			return nil, fmt.Errorf("find the pool's cgroup: %w", err)
		}
		busy = p.parent.sweep()
	}

	ctx, stop := context.WithCancel(context.Background())
	p.stop, p.close = stop, sync.OnceValue(p.drain)
	p.filling.Go(func() { sweepAgain(ctx, busy) })
	if config.Size > 0 && config.Namespaces != (Namespaces{}) {
		p.namespaces = newStock[*Shell](config.Size)
		p.filling.Go(func() {
			p.namespaces.fill(ctx, func() (*Shell, error) { return NewShell(config.Namespaces) }, config.OnError)
		})
	}
	if config.Size > 0 && config.Cgroup {
		p.cgroups = newStock[*Cgroup](config.Size)
		p.filling.Go(func() { p.cgroups.fill(ctx, p.parent.newChild, config.OnError) })
	}
	return p, nil
}

// Take returns a shell, which the caller closes. It never waits: the shell lacks
// the parts that aren't ready, and may be empty.
func (p *Pool) Take() *Shell {
	shell := p.TakeNamespaces()
	shell.Cgroup = p.cgroups.take()
	return shell
}

// TakeNamespaces is Take for a container that has no use for a cgroup.
func (p *Pool) TakeNamespaces() *Shell {
	if shell := p.namespaces.take(); shell != nil {
		return shell
	}
	return new(Shell)
}

// Ready returns how many whole shells wait in the pool.
func (p *Pool) Ready() int {
	namespaces, cgroups := len(p.namespaces.ready), len(p.cgroups.ready)
	if p.namespaces.ready == nil || p.cgroups.ready == nil {
		return namespaces + cgroups
	}
	return min(namespaces, cgroups)
}

// Close releases the idle shells, and the pool's own cgroup unless a shell that
// was taken is still beneath it. From then on the pool is empty.
func (p *Pool) Close() error { return p.close() }

func (p *Pool) drain() error {
	p.stop()
	p.filling.Wait()
	err := errors.Join(p.namespaces.drain(), p.cgroups.drain())
	if p.parent != nil {
		p.parent.removeIfEmpty()
	}
	return err
}

// stock holds parts of one kind. The zero stock is always empty.
type stock[T io.Closer] struct {
	ready chan T
	taken chan struct{} // wakes fill
}

func newStock[T io.Closer](size int) stock[T] {
	return stock[T]{ready: make(chan T, size), taken: make(chan struct{}, 1)}
}

// fill keeps the stock full until ctx ends. It is the only sender on s.ready.
func (s stock[T]) fill(ctx context.Context, newPart func() (T, error), onError func(error)) {
	for ctx.Err() == nil {
		if len(s.ready) == cap(s.ready) {
			s.rest(ctx)
			continue
		}
		part, err := newPart()
		if err == nil {
			s.ready <- part
			continue
		}
		if onError != nil {
			onError(err)
		}
		select {
		case <-time.After(retryDelay):
		case <-ctx.Done():
		}
	}
}

// rest waits until parts have been taken and their takers have had startTime, or
// until half of the stock is gone.
func (s stock[T]) rest(ctx context.Context) {
	var quiet <-chan time.Time
	for 2*len(s.ready) > cap(s.ready) {
		select {
		case <-s.taken:
			quiet = time.After(startTime)
		case <-quiet:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (s stock[T]) take() (part T) {
	select {
	case part = <-s.ready:
		select {
		case s.taken <- struct{}{}:
		default:
		}
	default:
	}
	return part
}

func (s stock[T]) drain() (err error) {
	for {
		select {
		case part := <-s.ready:
			err = errors.Join(err, part.Close())
		default:
			return err
		}
	}
}
