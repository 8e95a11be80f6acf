package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// errStaleToken means that a call may succeed after a new login.
var errStaleToken = errors.New("etcd no longer accepts the token of the last login")

// An endpoint is one of etcd's servers. Each has a client of its own, since a
// shared one goes on sending its share of calls to a server that hangs.
//
// The client is not told the password. It would log in at once, and so fail
// while etcd is down, and again for each renewal of a lease.
type endpoint struct {
	url    *url.URL
	client *clientv3.Client

	loggingIn chan struct{}          // a lock that a context can give up on
	token     atomic.Pointer[string] // nil before a login; empty if etcd needs none
}

func newEndpoint(u *url.URL, tlsConfig *tls.Config) (*endpoint, error) {
	reconnect := backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second}
	client, err := clientv3.New(clientv3.Config{
		Endpoints: []string{u.String()}, TLS: tlsConfig, Logger: zap.NewNop(),
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 5 * time.Second,
		MaxUnaryRetries: 1, // It counts the first try.
		DialOptions: []grpc.DialOption{
			grpc.WithChainUnaryInterceptor(failFast),
			grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: 5 * time.Second}),
		},
	})
	if err != nil {
		return nil, fmt.Errorf("make a client for etcd at %s: %w", u, err)
	}
	return &endpoint{url: u, client: client, loggingIn: make(chan struct{}, 1)}, nil
}

// failFast makes a call to a server that refuses connections fail with that
// cause, where the client would wait for its deadline.
func failFast(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, opts ...grpc.CallOption) error {
	return invoke(ctx, method, req, reply, conn, append(opts, grpc.WaitForReady(false))...)
}

// try runs op once, after a login if one is due.
func (e *endpoint) try(ctx context.Context, c Config, limit time.Duration, op Operation) error {
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), limit)
	defer cancel()
	if c.User == "" {
		return op(ctx, e.client)
	}
	token, err := e.logIn(ctx, c)
	if err != nil {
		return err
	}
	if *token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, *token)
	}
	err = op(ctx, e.client)
	if staleToken(err, *token) {
		e.token.CompareAndSwap(token, nil)
		return errStaleToken
	}
	return err
}

func (e *endpoint) logIn(ctx context.Context, c Config) (*string, error) {
	if token := e.token.Load(); token != nil {
		return token, nil
	}
	select {
	case e.loggingIn <- struct{}{}:
		defer func() { <-e.loggingIn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if token := e.token.Load(); token != nil {
		return token, nil
	}
	password, err := c.password()
	if err != nil {
		return nil, err
	}
	var token string
	if reply, err := e.client.Authenticate(ctx, c.User, password); err == nil {
		token = reply.Token
	} else if !errors.Is(err, rpctypes.ErrAuthNotEnabled) {
		return nil, err
	}
	e.token.Store(&token)
	return &token, nil
}

func staleToken(err error, token string) bool {
	switch {
	case errors.Is(err, rpctypes.ErrInvalidAuthToken), errors.Is(err, rpctypes.ErrAuthOldRevision), errors.Is(err, rpctypes.ErrUserEmpty):
		return true
	case errors.Is(err, rpctypes.ErrPermissionDenied):
		return token == "" // Authentication was turned on since the login.
	}
	// Early releases of 3.4 have no code for a token older than a change of roles.
	s, ok := status.FromError(err)
	return ok && s.Code() == codes.Unknown && s.Message() == "auth: revision in header is old"
}
