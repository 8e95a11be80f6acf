// Package registry owns what the nodes of a cluster share through etcd: its
// members, the seeds that each holds, and the seeds' names. Of runm's packages
// it imports only etcd and ref.
package registry

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/etcd"
)

var (
	// ErrDown means that etcd can't be reached, or has no quorum.
	ErrDown = etcd.ErrDown
	// ErrNoName means that nobody has published the name.
	ErrNoName = errors.New("no seed has that name")
	// ErrOtherProgram means that the name belongs to a seed of another program.
	ErrOtherProgram = errors.New("the name belongs to another program")
)

// Config says where etcd is, and how to get in.
type Config = etcd.Config

// timing is how long things last. Tests shorten it.
type timing struct {
	memberTTL, nameTTL, withdrawnTTL time.Duration
	open, call, resolve, leave       time.Duration
}

var usualTiming = timing{
	memberTTL: 10 * time.Second, nameTTL: time.Minute, withdrawnTTL: time.Hour,
	open: 3 * time.Second, call: 5 * time.Second, resolve: time.Second, leave: time.Second,
}

// A Registry is one node's view of the cluster. It is safe for concurrent use.
type Registry struct {
	etcd   *etcd.Client
	keys   keys
	timing timing
	log    *slog.Logger

	seen     nameCache
	presence presence
	skipped  skipLog

	stop    context.CancelFunc
	running sync.WaitGroup
	closed  sync.Once
}

// Open checks the configuration, and tries etcd for a few seconds. An etcd that
// is merely out of reach is no error: the registry goes on trying.
func Open(ctx context.Context, c Config) (*Registry, error) { return open(ctx, c, usualTiming) }

func open(ctx context.Context, c Config, t timing) (*Registry, error) {
	c.Log = cmp.Or(c.Log, slog.Default())
	client, err := etcd.Open(ctx, c, t.open)
	if err != nil {
		return nil, err
	}
	r := &Registry{etcd: client, keys: keys{client.Root()}, timing: t, log: c.Log}
	r.presence.changed = make(chan struct{}, 1)
	ctx, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	r.running.Go(func() { r.stayPresent(ctx) })
	return r, nil
}

// Close takes the member and its holdings off the lists, if etcd answers soon.
// Names stay, for other nodes may keep them.
func (r *Registry) Close() { r.end(true) }

// Abandon is Close for a daemon that will be back. Its records stay until they
// are replaced, or their lease runs out.
func (r *Registry) Abandon() { r.end(false) }

func (r *Registry) end(leave bool) {
	r.closed.Do(func() {
		r.stop()
		r.running.Wait()
		r.presence.registered.Store(false)
		if leave {
			r.leave()
		}
		r.etcd.Close()
	})
}

// Up reports whether the member's record is registered now.
func (r *Registry) Up() bool { return r.presence.registered.Load() && !r.etcd.Down() }
