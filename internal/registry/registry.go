// Package registry owns what the nodes of a cluster share through etcd: its
// members, the seeds that each holds, and the seeds' names. Of runm's packages
// it imports only ref.
package registry

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
)

var (
	// ErrDown means that etcd can't be reached, or has no quorum.
	ErrDown = errors.New("etcd is down")
	// ErrNoName means that nobody has published the name.
	ErrNoName = errors.New("no seed has that name")
	// ErrOtherProgram means that the name belongs to a seed of another program.
	ErrOtherProgram = errors.New("the name belongs to another program")
)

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
	etcd   *etcd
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
	keys, err := newKeys(c.Prefix)
	if err != nil {
		return nil, err
	}
	etcd, err := newEtcd(c, keys.root)
	if err != nil {
		return nil, err
	}
	r := &Registry{etcd: etcd, keys: keys, timing: t, log: c.Log}
	r.presence.changed = make(chan struct{}, 1)

	err = etcd.ask(ctx, t.open, r.checkAccess)
	if errors.Is(err, ErrDown) {
		outage := err
		if err = etcd.diagnose(ctx); err == nil {
			etcd.noteDown(outage)
		}
	}
	if err != nil {
		etcd.close()
		return nil, err
	}
	ctx, r.stop = context.WithCancel(context.WithoutCancel(ctx))
	r.running.Go(func() { etcd.probe(ctx, t.call) })
	r.running.Go(func() { r.stayPresent(ctx) })
	return r, nil
}

// checkAccess changes nothing: etcd checks the permissions for a branch even if
// it does not take it.
func (r *Registry) checkAccess(ctx context.Context, c *clientv3.Client) error {
	never := clientv3.Compare(clientv3.Version(r.keys.root), "<", 0)
	all := clientv3.WithPrefix()
	_, err := c.Txn(ctx).If(never).Then(clientv3.OpGet(r.keys.root, all), clientv3.OpDelete(r.keys.root, all)).Commit()
	return err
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
		r.etcd.close()
	})
}

// Up reports whether the member's record is registered now.
func (r *Registry) Up() bool { return r.presence.registered.Load() && !r.etcd.down.Load() }
