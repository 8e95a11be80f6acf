package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"
	"weak"

	"github.com/runm-project/runm/internal/ref"
)

const (
	// stallTimeout is how long a node may make no progress at all.
	stallTimeout = 3 * time.Second
	// workTimeout is how long it may say only that it is still working.
	workTimeout = 2 * time.Minute
)

var errClosed = errors.New("this node is shutting down")

// Client reaches the seeds of other nodes. It is safe for concurrent use.
type Client struct {
	cluster *ref.ClusterKey
	config  *tls.Config

	credentials *credentials

	stallTimeout, workTimeout, idleTimeout time.Duration

	open  context.Context // ends at Close, and takes every connection with it
	close context.CancelFunc

	mu    sync.Mutex
	peers map[string]weak.Pointer[peer] // Each lasts while it has a seed or a connection.
}

// NewClient returns a client, which dials only once it is asked for something.
func NewClient(cluster *ref.ClusterKey) (*Client, error) {
	credentials, config, err := newCredentials(cluster)
	if err != nil {
		return nil, err
	}
	c := &Client{
		cluster:      cluster,
		config:       config,
		credentials:  credentials,
		stallTimeout: stallTimeout,
		workTimeout:  workTimeout,
		idleTimeout:  idleTimeout,
		peers:        make(map[string]weak.Pointer[peer]),
	}
	c.open, c.close = context.WithCancel(context.Background())
	return c, nil
}

// Close fails all requests, present and future, and drops all connections.
func (c *Client) Close() { c.close() }

// Seed returns the seed as its origin serves it. If r was not signed with the
// cluster key, every method fails with ref.ErrForeign, and nothing is dialled.
func (c *Client) Seed(r ref.Ref) Seed { return c.SeedAt(r, r.Addr) }

// SeedAt is like Seed, but asks the node at addr, which must come from a
// trusted source: the ref's signature does not cover it.
func (c *Client) SeedAt(r ref.Ref, addr string) Seed { return c.seedAt(r, addr) }

// Keep asks the node at addr to become a replica of a seed. It returns once that has
// begun, and may be repeated.
func (c *Client) Keep(ctx context.Context, addr string, r ref.Ref, status Status) error {
	return c.seedAt(r, addr).ask(ctx, request{kind: kindKeep, charge: charge{r.Secret(), status}}, exactly(nil))
}

func (c *Client) seedAt(r ref.Ref, addr string) *remoteSeed {
	if err := r.Verify(c.cluster); err != nil {
		return &remoteSeed{err: err}
	}
	if addr == "" {
		return &remoteSeed{err: fmt.Errorf("%w: seed %s was made on a node that does not listen; start that node with --listen, and prepare again", ErrUnreachable, r.ID)}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.peers[addr].Value()
	if p == nil {
		maps.DeleteFunc(c.peers, func(_ string, old weak.Pointer[peer]) bool { return old.Value() == nil })
		p = newPeer(c, addr)
		c.peers[addr] = weak.Make(p)
	}
	return &remoteSeed{ref: &r, peer: p, lanes: newLanes()}
}

// remoteSeed turns each call into a request.
type remoteSeed struct {
	ref   *ref.Ref
	peer  *peer
	lanes lanes
	err   error // if set, the seed cannot be asked at all
}

// receiver reads the body, of size bytes, of a successful reply.
type receiver func(l *link, size int64) error

func (s *remoteSeed) ask(ctx context.Context, req request, receive receiver) error {
	if s.err != nil {
		return s.err
	}
	req.ID, req.Key = s.ref.ID, s.ref.Key
	if err := req.check(); err != nil {
		return fmt.Errorf("bad request: %w", err)
	}
	return s.peer.ask(ctx, s.lanes, &req, receive)
}

// askFor makes a request whose reply, of up to limit bytes, is decoded.
func askFor[T any](ctx context.Context, s *remoteSeed, req request, limit int64, decode func([]byte) (T, error)) (reply T, err error) {
	err = s.ask(ctx, req, func(l *link, size int64) error {
		body, err := l.readBody(size, limit)
		if err == nil {
			reply, err = decode(body)
		}
		return err
	})
	return reply, err
}

func (s *remoteSeed) Join(ctx context.Context, holder Holder) (Status, Manifest, error) {
	w, err := askFor(ctx, s, request{kind: kindJoin, holder: holder}, maxStatus+maxManifest, decodeWelcome)
	return w.Status, w.Manifest, err
}

func (s *remoteSeed) Hold(ctx context.Context, holder Holder) (Status, error) {
	return askFor(ctx, s, request{kind: kindHold, holder: holder}, maxStatus, decodeStatus)
}

func (s *remoteSeed) Link(ctx context.Context, node ref.ID) (Ticket, error) {
	return askFor(ctx, s, request{kind: kindLink, subject: node}, ticketSize, decodeTicket)
}

func (s *remoteSeed) Grant(ctx context.Context, link ref.ID) (Grant, error) {
	return askFor(ctx, s, request{kind: kindGrant, subject: link}, maxGrant, decodeGrant)
}

func (s *remoteSeed) ReadPages(ctx context.Context, read Read, buf []byte) error {
	if uint64(len(buf)) != read.Pages.Len() {
		return fmt.Errorf("bad request: a buffer of %d bytes for %d bytes of pages", len(buf), read.Pages.Len())
	}
	return s.ask(ctx, request{kind: kindRead, read: read}, exactly(buf))
}

// exactly receives a body that must fill buf.
func exactly(buf []byte) receiver {
	return func(l *link, size int64) error {
		if size != int64(len(buf)) {
			return fmt.Errorf("its reply has %d bytes, not %d", size, len(buf))
		}
		return l.fill(buf)
	}
}
