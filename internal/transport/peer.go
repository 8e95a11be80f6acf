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
	// Of one seed's connections to a node, bulk requests may take only a few, so
	// that a fault never waits for one.
	maxPerSeed     = 32
	maxBulkPerSeed = 8
	// bulkSize is the most that a read may ask for without being bulk.
	bulkSize = 256 << 10

	idleTimeout = time.Minute

	// A node that is this far is dialled several times at once for a join, since the
	// reads that follow would each wait two round trips for a connection.
	far = 2 * time.Millisecond
	// FarConnections is how many spare ones it gets.
	FarConnections = 16
)

// peer is the pool of connections to one node.
type peer struct {
	client *Client
	addr   string

	mu        sync.Mutex
	idle      []*conn // the most recently used is last
	lastReply time.Time
	outage    *outage
	warming   chan struct{} // closed once the spare connections are idle
}

// lanes bound one seed's requests to a node. Each has a token in all, and a bulk
// one in both. Were they shared, the trees of different seeds could wait for each
// other in a ring.
type lanes struct{ all, bulk chan struct{} }

func newLanes() lanes {
	return lanes{make(chan struct{}, maxPerSeed), make(chan struct{}, maxBulkPerSeed)}
}

// outage tells the requests that wait for a slot that the node is silent. They
// would otherwise find it out in turns, with a timeout for each.
type outage struct {
	began chan struct{}
	err   error
}

func newPeer(client *Client, addr string) *peer {
	return &peer{client: client, addr: addr, outage: &outage{began: make(chan struct{})}}
}

func (p *peer) ask(ctx context.Context, lanes lanes, req *request, receive receiver) error {
	if req.kind == kindJoin || req.kind == kindGrant || req.read.Pages.Len() > bulkSize {
		if err := p.acquire(ctx, lanes.bulk); err != nil {
			return p.explain(ctx, err)
		}
		defer func() { <-lanes.bulk }()
	}
	if err := p.acquire(ctx, lanes.all); err != nil {
		return p.explain(ctx, err)
	}
	defer func() { <-lanes.all }()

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
	if c := p.takeWarm(ctx); c != nil {
		heard, err := p.exchange(ctx, c, req, receive)
		if err == nil || heard || isTimeout(err) || ctx.Err() != nil {
			return err
		}
	}
	c, err := p.client.dial(ctx, p.addr, func(roundTrip time.Duration) {
		if req.kind == kindJoin && roundTrip >= far {
			p.warm()
		}
	})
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

// warm makes spare connections in the background.
func (p *peer) warm() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.warming != nil {
		return
	}
	p.warming = make(chan struct{})
	var dials sync.WaitGroup
	for range FarConnections {
		dials.Go(func() {
			if c, err := p.client.dial(p.client.open, p.addr, nil); err == nil {
				p.putIdle(c)
			}
		})
	}
	go func() {
		dials.Wait()
		p.mu.Lock()
		defer p.mu.Unlock()
		close(p.warming)
		p.warming = nil
	}()
}

// takeWarm is takeIdle, but waits a moment for spare connections that are on their way.
func (p *peer) takeWarm(ctx context.Context) *conn {
	p.mu.Lock()
	warming, lacking := p.warming, len(p.idle) == 0
	p.mu.Unlock()
	if warming != nil && lacking {
		select {
		case <-warming:
		case <-time.After(p.client.stallTimeout / 30):
		case <-ctx.Done():
		}
	}
	return p.takeIdle()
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
	_, ok := errors.AsType[*remoteError](err)
	return ok
}

func isTimeout(err error) bool {
	failure, ok := errors.AsType[net.Error](err)
	return ok && failure.Timeout()
}
