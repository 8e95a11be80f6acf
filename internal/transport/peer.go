package transport

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/ref"
)

const (
	// Of the connections to one node, bulk requests may take only a few, so
	// that a fault never waits for one.
	maxPerPeer     = 32
	maxBulkPerPeer = 8
	// bulkSize is the most that a read may ask for without being bulk.
	bulkSize = 256 << 10

	idleTimeout = time.Minute
)

// peer is the pool of connections to one node.
type peer struct {
	client *Client
	addr   string
	// Each request in flight has a token in slots, and a bulk one in both.
	slots, bulkSlots chan struct{}

	mu        sync.Mutex
	idle      []*conn // the most recently used is last
	lastReply time.Time
	outage    *outage
}

// outage tells the requests that wait for a slot that the node is silent. They
// would otherwise find it out in turns, with a timeout for each.
type outage struct {
	began chan struct{}
	err   error
}

func newPeer(client *Client, addr string) *peer {
	return &peer{
		client:    client,
		addr:      addr,
		slots:     make(chan struct{}, maxPerPeer),
		bulkSlots: make(chan struct{}, maxBulkPerPeer),
		outage:    &outage{began: make(chan struct{})},
	}
}

func (p *peer) ask(ctx context.Context, req *request, receive receiver) error {
	if req.kind == kindManifest || req.kind == kindGrant || req.pages.Len() > bulkSize {
		if err := p.acquire(ctx, p.bulkSlots); err != nil {
			return p.explain(ctx, err)
		}
		defer func() { <-p.bulkSlots }()
	}
	if err := p.acquire(ctx, p.slots); err != nil {
		return p.explain(ctx, err)
	}
	defer func() { <-p.slots }()

	began := time.Now()
	err := p.send(ctx, req, receive)
	if err == nil {
		return nil
	}
	if isTimeout(err) && ctx.Err() == nil {
		p.fellSilent(began, err)
	}
	return p.explain(ctx, err)
}

func (p *peer) acquire(ctx context.Context, slots chan struct{}) error {
	if ctx.Err() != nil || p.client.open.Err() != nil {
		return context.Canceled
	}
	p.mu.Lock()
	outage := p.outage
	p.mu.Unlock()
	select {
	case slots <- struct{}{}:
		return nil
	case <-outage.began:
		return outage.err
	case <-ctx.Done():
		return ctx.Err()
	case <-p.client.open.Done():
		return errClosed
	}
}

// send tries an idle connection first. The node may have closed that one, as
// when it restarted, so a prompt failure with no reply earns a second try.
func (p *peer) send(ctx context.Context, req *request, receive receiver) error {
	if c := p.takeIdle(); c != nil {
		heard, err := p.exchange(ctx, c, req, receive)
		if err == nil || heard || isTimeout(err) || ctx.Err() != nil {
			return err
		}
	}
	c, err := p.client.dial(ctx, p.addr)
	if err != nil {
		return err
	}
	_, err = p.exchange(ctx, c, req, receive)
	return err
}

// exchange makes one request on c, and then keeps c or closes it.
func (p *peer) exchange(ctx context.Context, c *conn, req *request, receive receiver) (heard bool, err error) {
	stop := context.AfterFunc(ctx, c.close)
	heard, err = c.roundTrip(req, receive, p.client.workTimeout)
	if stop() && (err == nil || isRemote(err)) {
		p.putIdle(c)
	} else {
		c.close()
	}
	return heard, err
}

func (p *peer) takeIdle() *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == 0 {
		return nil
	}
	last := len(p.idle) - 1
	c := p.idle[last]
	p.idle = slices.Delete(p.idle, last, last+1)
	c.expiry.Stop()
	return c
}

func (p *peer) putIdle(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lastReply = time.Now()
	p.idle = append(p.idle, c)
	if c.expiry == nil {
		c.expiry = time.AfterFunc(p.client.idleTimeout, func() { p.expire(c) })
	} else {
		c.expiry.Reset(p.client.idleTimeout)
	}
}

func (p *peer) expire(c *conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.idle, c); i >= 0 {
		p.idle = slices.Delete(p.idle, i, i+1)
		c.close()
	}
}

// fellSilent fails the waiting requests and drops the idle connections, unless
// the node has answered something else since the request that timed out began.
func (p *peer) fellSilent(began time.Time, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lastReply.After(began) {
		return
	}
	p.outage.err = err
	close(p.outage.began)
	p.outage = &outage{began: make(chan struct{})}
	for _, c := range p.idle {
		c.expiry.Stop()
		c.close()
	}
	p.idle = nil
}

// explain turns the failure of a request into the error that its caller sees.
func (p *peer) explain(ctx context.Context, err error) error {
	switch {
	case isRemote(err), errors.Is(err, ref.ErrForeign), errors.Is(err, ErrVersion):
		return fmt.Errorf("node %s: %w", p.addr, err)
	case ctx.Err() != nil:
		return fmt.Errorf("node %s: %w", p.addr, ctx.Err())
	case p.client.open.Err() != nil:
		return fmt.Errorf("node %s: %w", p.addr, errClosed)
	case isTimeout(err):
		err = fmt.Errorf("no progress for %s: %w", p.client.stallTimeout, err)
	case errors.Is(err, io.EOF):
		err = errors.New("it closed the connection")
	}
	// The cause is kept as text, lest a caller take a timeout of the dial for
	// the end of its own context.
	return fmt.Errorf("%w: %s: %s; check that its daemon runs and can be reached", ErrUnreachable, p.addr, err.Error())
}

func isRemote(err error) bool {
	var remote *remoteError
	return errors.As(err, &remote)
}

func isTimeout(err error) bool {
	var failure net.Error
	return errors.As(err, &failure) && failure.Timeout()
}
