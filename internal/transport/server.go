package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/ref"
)

const (
	maxConnections   = 4096
	handshakeTimeout = 5 * time.Second
	// heartbeat is how often a client hears that its request is being worked
	// on. Several must fit into stallTimeout.
	heartbeat = 500 * time.Millisecond

	// A server is more patient than a client, so that it only ever has to drop
	// the clients that have vanished.
	serverIdleTimeout  = 5 * idleTimeout
	serverStallTimeout = 10 * stallTimeout

	acceptPause = 100 * time.Millisecond
)

// Server serves seeds to the other nodes of a cluster.
type Server struct {
	// Keep answers Client.Keep. It may be replaced before Serve.
	Keep func(context.Context, ref.Ref, Status) error

	config *tls.Config
	find   func(ref.ID, ref.Key) (Seed, error)
	log    *slog.Logger

	credentials *credentials

	slots                       chan struct{} // one token for each connection
	strangers                   strangers
	handshakeTimeout, heartbeat time.Duration
}

// NewServer returns a server that calls find for every request. It is find that
// checks the seed's key. A nil log discards.
func NewServer(cluster *ref.ClusterKey, find func(ref.ID, ref.Key) (Seed, error), log *slog.Logger) (*Server, error) {
	credentials, config, err := newCredentials(cluster)
	if err != nil {
		return nil, err
	}
	// With no version in common TLS would end in a bare alert. Finish the
	// handshake without ALPN instead, so that admit can say what we speak.
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		config, err := credentials.config()
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(hello.SupportedProtos, func(p string) bool { return slices.Contains(config.NextProtos, p) }) {
			return config, nil
		}
		plain := config.Clone()
		plain.NextProtos = nil
		return plain, nil
	}
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	return &Server{
		Keep:             func(context.Context, ref.Ref, Status) error { return errors.ErrUnsupported },
		config:           config,
		credentials:      credentials,
		find:             find,
		log:              log,
		slots:            make(chan struct{}, maxConnections),
		handshakeTimeout: handshakeTimeout,
		heartbeat:        heartbeat,
	}, nil
}

// Serve answers on l until ctx ends, and then returns nil. Whatever it returns,
// it has closed l and every connection, and no call of a Seed is still running.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	connections.Go(func() {
		<-ctx.Done()
		_ = l.Close()
	})

	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			s.start(ctx, conn, &connections)
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("serve other nodes: %w", err)
		default:
			// Such as EMFILE, which passes. Remote children would die if we gave up.
			s.log.Warn("cannot accept a connection", "error", err)
			time.Sleep(acceptPause)
		}
	}
}

// start serves conn in the background, if there is room for it.
func (s *Server) start(ctx context.Context, conn net.Conn, connections *sync.WaitGroup) {
	if len(s.slots) == cap(s.slots) && !s.strangers.closeOldest() {
		s.log.Warn("refused a peer: too many connections", "peer", conn.RemoteAddr().String(), "limit", cap(s.slots))
		_ = conn.Close()
		return
	}
	s.slots <- struct{}{}
	known := s.strangers.add(conn)
	connections.Go(func() {
		defer func() { <-s.slots }()
		s.serveConn(ctx, conn, known)
	})
}

func (s *Server) serveConn(serving context.Context, conn net.Conn, known func()) {
	guarded := &guardedConn{Conn: conn, credentials: s.credentials}
	sock := &socket{Conn: guarded, readPatience: serverIdleTimeout, writePatience: serverStallTimeout}
	l := &link{socket: sock, tls: tls.Server(sock, s.config)}
	defer l.close()
	ctx, cancel := context.WithCancel(serving)
	defer cancel()
	context.AfterFunc(ctx, l.close)

	level, message := slog.LevelWarn, "refused a peer"
	err := s.admit(ctx, l)
	if known(); err == nil {
		guarded.peer = peerKey(l.tls.ConnectionState())
		level, message = slog.LevelDebug, "lost a peer"
		err = newSession(s, l, cancel).run(ctx)
	}
	// EOF is a client that left between requests, or a probe of the port.
	if serving.Err() == nil && !errors.Is(err, io.EOF) {
		s.log.Log(serving, level, message, "peer", conn.RemoteAddr().String(), "error", err)
	}
}

// admit checks the peer's cluster key and version.
func (s *Server) admit(ctx context.Context, l *link) error {
	ctx, cancel := context.WithTimeout(ctx, s.handshakeTimeout)
	defer cancel()
	if err := l.tls.HandshakeContext(ctx); err != nil {
		if ctx.Err() != nil {
			err = os.ErrDeadlineExceeded
		}
		if isAlert(err) {
			return fmt.Errorf("it refused us, as a node with another cluster key does: %w", err)
		}
		return fmt.Errorf("handshake: %w", err)
	}
	if l.tls.ConnectionState().NegotiatedProtocol == "" {
		ours := strings.Join(s.config.NextProtos, " ")
		_, _ = io.WriteString(l.tls, ours)
		return fmt.Errorf("%w: it does not speak %s", ErrVersion, ours)
	}
	return nil
}
