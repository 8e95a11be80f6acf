// Package etcd is a connection to etcd that outlasts its servers' failures, and
// explains mistakes in its settings. Of runm it imports only textfile.
package etcd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	retryPause = 50 * time.Millisecond
	probeLimit = 5 * time.Second
	probePause = 250 * time.Millisecond
)

// ErrDown means that etcd can't be reached, or has no quorum.
var ErrDown = errors.New("etcd is down")

var errClosed = errors.New("the connection to etcd is closed")

// An Operation talks to one server. It must be safe to run again, even if a run
// that failed took effect.
type Operation func(context.Context, *clientv3.Client) error

// A Client runs operations on whichever server answers, and knows whether any does.
type Client struct {
	config    Config
	root      string
	tls       *tls.Config
	endpoints []*endpoint

	favourite atomic.Uint32 // modulo their number, the endpoint to try first
	down      atomic.Bool
	wentDown  chan struct{}

	closed  atomic.Bool
	stop    context.CancelFunc
	probing sync.WaitGroup
}

// Open checks the configuration, and tries etcd for as long as patience. An etcd that
// is merely out of reach is no error: the client is then Down, and goes on trying.
func Open(ctx context.Context, c Config, patience time.Duration) (*Client, error) {
	e, err := newClient(c)
	if err != nil {
		return nil, err
	}
	err = e.ask(ctx, patience, e.checkAccess)
	if errors.Is(err, ErrDown) {
		outage := err
		if err = e.diagnose(ctx); err == nil {
			e.noteDown(outage)
		}
	}
	if err != nil {
		e.close()
		return nil, err
	}
	ctx, e.stop = context.WithCancel(context.WithoutCancel(ctx))
	e.probing.Go(func() { e.probe(ctx) })
	return e, nil
}

func newClient(c Config) (*Client, error) {
	c.Log = cmp.Or(c.Log, slog.Default())
	root, err := c.root()
	if err != nil {
		return nil, err
	}
	urls, err := c.urls()
	if err != nil {
		return nil, err
	}
	if err := c.checkUser(); err != nil {
		return nil, err
	}
	e := &Client{config: c, root: root, wentDown: make(chan struct{}, 1)}
	if e.tls, err = c.tlsConfig(urls[0].Scheme); err != nil {
		return nil, err
	}
	for _, u := range urls {
		endpoint, err := newEndpoint(u, e.tls)
		if err != nil {
			e.close()
			return nil, err
		}
		e.endpoints = append(e.endpoints, endpoint)
	}
	e.favourite.Store(uint32(rand.IntN(len(urls))))
	return e, nil
}

// checkAccess changes nothing: etcd checks the permissions for a branch even if
// it does not take it.
func (e *Client) checkAccess(ctx context.Context, c *clientv3.Client) error {
	never := clientv3.Compare(clientv3.Version(e.root), "<", 0)
	all := clientv3.WithPrefix()
	_, err := c.Txn(ctx).If(never).Then(clientv3.OpGet(e.root, all), clientv3.OpDelete(e.root, all)).Commit()
	return err
}

// Root returns what all keys must begin with.
func (e *Client) Root() string { return e.root }

// Down reports whether the last operation found no server.
func (e *Client) Down() bool { return e.down.Load() }

// Close ends the connections.
func (e *Client) Close() {
	e.stop()
	e.probing.Wait()
	e.close()
}

func (e *Client) close() {
	e.closed.Store(true)
	for _, endpoint := range e.endpoints {
		_ = endpoint.client.Close() // It only reports that it is closed.
	}
}

// Do runs op on one server after another, until one answers or the time is up.
func (e *Client) Do(ctx context.Context, limit time.Duration, op Operation) error {
	err := e.ask(ctx, limit, op)
	switch {
	case ctx.Err() != nil || errors.Is(err, errClosed):
		// The caller's haste is no reason for other calls to give up on etcd.
	case errors.Is(err, ErrDown):
		e.noteDown(err)
	case e.down.Swap(false):
		e.config.Log.Info("etcd is back")
	}
	return err
}

func (e *Client) noteDown(err error) {
	if !e.down.Swap(true) {
		e.config.Log.Warn("what needs no etcd still works, and this node goes on trying it", "error", err)
		select {
		case e.wentDown <- struct{}{}:
		default:
		}
	}
}

// ask is Do, but takes no note of whether etcd is down.
// A server that hangs gets only its share of the time, a third at least.
func (e *Client) ask(caller context.Context, limit time.Duration, op Operation) error {
	ctx, cancel := context.WithTimeout(caller, limit)
	defer cancel()
	servers := uint32(len(e.endpoints))
	share := limit / time.Duration(min(servers, 3))

	var cause error
	for tries := uint32(1); ctx.Err() == nil; tries++ {
		if e.closed.Load() {
			return errClosed
		}
		turn := e.favourite.Load()
		endpoint := e.endpoints[turn%servers]
		err := endpoint.try(ctx, e.config, share, op)
		if !transient(err) {
			return e.explain(err)
		}
		if cause == nil || ctx.Err() == nil {
			cause = fmt.Errorf("%s: %s", endpoint.url, status.Convert(err).Message())
		}
		if !errors.Is(err, errStaleToken) && caller.Err() == nil {
			e.favourite.CompareAndSwap(turn, turn+1)
		}
		if tries%servers == 0 {
			Pause(ctx, retryPause)
		}
	}
	if err := caller.Err(); errors.Is(err, context.Canceled) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w, or slow: %w", ErrDown, err)
	}
	return fmt.Errorf("%w (%s); check that most of its members run, and that --etcd names them", ErrDown, fmt.Sprint(cause))
}

// transient reports whether another server, or a later try, may do better.
func transient(err error) bool {
	if errors.Is(err, errStaleToken) || errors.Is(err, rpctypes.ErrTooManyRequests) ||
		errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled) {
		return true
	}
	var code codes.Code
	if known, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		code = known.Code()
	} else if s, ok := status.FromError(err); ok {
		code = s.Code()
	}
	// Unknown is how etcd 3.4 passes on its own timeouts and dropped proposals.
	return code == codes.Unavailable || code == codes.DeadlineExceeded || code == codes.Canceled ||
		code == codes.Unknown || code == codes.Internal
}

// explain adds the cure to etcd's refusals.
func (e *Client) explain(err error) error {
	switch {
	case errors.Is(err, rpctypes.ErrAuthFailed):
		return fmt.Errorf("etcd refused the password of user %s: check --etcd-user and --etcd-password-file", e.config.User)
	case errors.Is(err, rpctypes.ErrUserEmpty):
		return errors.New("etcd wants a user: give --etcd-user and --etcd-password-file")
	case errors.Is(err, rpctypes.ErrPermissionDenied):
		return fmt.Errorf("etcd denies this node the keys under %[1]s: give --etcd-user a role with `etcdctl role grant-permission ROLE --prefix=true readwrite %[1]s`", e.root)
	case errors.Is(err, rpctypes.ErrNoSpace):
		return fmt.Errorf("%w: compact and defragment etcd, then run `etcdctl alarm disarm`", err)
	}
	return err
}

// probe notices that etcd is back, for the calls that don't ask while it is down.
func (e *Client) probe(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-e.wentDown:
		}
		for e.down.Load() && ctx.Err() == nil {
			err := e.Do(ctx, probeLimit, func(ctx context.Context, c *clientv3.Client) error {
				_, err := c.Get(ctx, e.root)
				return err
			})
			if err != nil {
				Pause(ctx, probePause)
			}
		}
	}
}

// Pause waits between tries, and reports whether ctx has lasted.
func Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
