package registry

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	retryPause = 50 * time.Millisecond
	probePause = 250 * time.Millisecond
)

var errClosed = errors.New("the registry is closed")

// An operation talks to one server. It must be safe to run again, even if a run
// that failed took effect.
type operation func(context.Context, *clientv3.Client) error

// etcd runs operations on whichever server answers, and knows whether any does.
type etcd struct {
	config    Config
	root      string
	tls       *tls.Config
	endpoints []*endpoint

	favourite atomic.Uint32 // modulo their number, the endpoint to try first
	down      atomic.Bool
	wentDown  chan struct{}
	closed    atomic.Bool
}

func newEtcd(c Config, root string) (*etcd, error) {
	urls, err := c.urls()
	if err != nil {
		return nil, err
	}
	if err := c.checkUser(); err != nil {
		return nil, err
	}
	e := &etcd{config: c, root: root, wentDown: make(chan struct{}, 1)}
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

func (e *etcd) close() {
	e.closed.Store(true)
	for _, endpoint := range e.endpoints {
		_ = endpoint.client.Close() // It only reports that it is closed.
	}
}

// do is ask, and notes whether etcd is down.
func (e *etcd) do(ctx context.Context, limit time.Duration, op operation) error {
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

func (e *etcd) noteDown(err error) {
	if !e.down.Swap(true) {
		e.config.Log.Warn("refs still work without etcd, and this node goes on trying it", "error", err)
		signal(e.wentDown)
	}
}

// ask runs op on one server after another, until one answers or the time is up.
// A server that hangs gets only its share of the time, a third at least.
func (e *etcd) ask(caller context.Context, limit time.Duration, op operation) error {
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
			pause(ctx, retryPause)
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
func (e *etcd) explain(err error) error {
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
func (e *etcd) probe(ctx context.Context, limit time.Duration) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-e.wentDown:
		}
		for e.down.Load() && ctx.Err() == nil {
			err := e.do(ctx, limit, func(ctx context.Context, c *clientv3.Client) error {
				_, err := c.Get(ctx, e.root)
				return err
			})
			if err != nil {
				pause(ctx, probePause)
			}
		}
	}
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
