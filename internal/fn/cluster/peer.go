package cluster

import (
	"cmp"
	"context"
	"encoding/gob"
	"io"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/runm-project/runm/internal/etcd"
	"github.com/runm-project/runm/internal/fn/call"
)

// loadInterval is how often a peer is asked for its load.
const loadInterval = 500 * time.Millisecond

// Peer is another gateway, and its node's call.Invoker.
type Peer struct {
	ID, Name string

	url       string
	transport *http.Transport
	log       *slog.Logger
	forget    context.CancelFunc

	lost atomic.Bool
	load atomic.Pointer[reply]
}

func (c *Cluster) newPeer(id string, m member) *Peer {
	patience := c.config.Lease / 2
	p := &Peer{ID: id, Name: m.Name, url: "https://" + m.Addr, log: c.config.Log, transport: &http.Transport{
		DialContext: (&net.Dialer{Timeout: patience}).DialContext, TLSHandshakeTimeout: patience,
		TLSClientConfig:   c.identity.tlsConfig(func(theirs string) bool { return theirs == id }),
		ForceAttemptHTTP2: true, HTTP2: c.http2Config(), IdleConnTimeout: c.config.Lease,
	}}
	p.load.Store(new(reply))
	var ctx context.Context
	ctx, p.forget = context.WithCancel(c.ctx)
	go p.watch(ctx)
	return p
}

// watch keeps the load up to date, and notices when a lost peer is back.
func (p *Peer) watch(ctx context.Context) {
	defer p.transport.CloseIdleConnections()
	for ok := true; ok; ok = etcd.Pause(ctx, loadInterval) {
		if s, load, err := p.open(ctx, loadPath, true); err == nil {
			s.Close()
			if first, back := p.load.Swap(&load).Capacity == 0, p.lost.Swap(false); first || back {
				p.log.Info("gateway is up", "name", p.Name)
			}
		}
	}
	p.lost.Store(true)
}

// Lost reports whether the peer has failed to answer, and has not since.
func (p *Peer) Lost() bool { return p.lost.Load() }

// Load returns how many calls of other gateways the peer has, and how many may run.
// The latter is zero until it has answered.
func (p *Peer) Load() (calls, capacity int) {
	load := p.load.Load()
	return load.Calls, load.Capacity
}

// Seed implements call.Invoker.
func (p *Peer) Seed(ctx context.Context, f call.Function) (string, error) {
	s, answer, err := p.open(ctx, seedPath, f)
	if err != nil {
		return "", err
	}
	s.Close()
	return answer.Ref, nil
}

// Start implements call.Invoker.
func (p *Peer) Start(ctx context.Context, l call.Launch) (call.Instance, error) {
	s, _, err := p.open(ctx, startPath, l)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// stream is one request to a peer, open in both directions.
type stream struct {
	peer *Peer
	ctx  context.Context
	out  *gob.Encoder
	in   *gob.Decoder
	ends []io.Closer
}

// open sends a first message, and waits for its reply.
func (p *Peer) open(ctx context.Context, path string, message any) (_ *stream, answer reply, err error) {
	body, pipe := io.Pipe()
	s := &stream{peer: p, ctx: ctx, out: gob.NewEncoder(pipe), ends: []io.Closer{pipe}}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, p.url+path, body)
	if err != nil {
		return nil, answer, err
	}
	go func() { _ = s.out.Encode(message) }() // If it fails, so does the request.
	response, err := p.transport.RoundTrip(request)
	if err == nil {
		s.in, s.ends = gob.NewDecoder(response.Body), append(s.ends, response.Body)
		err = s.in.Decode(&answer)
	}
	if err != nil {
		return nil, answer, s.broken(call.OnNode.Errorf(http.StatusBadGateway, "the gateway %s does not answer: %v", p.Name, err))
	}
	if answer.Error != nil {
		return nil, answer, answer.Error
	}
	return s, answer, nil
}

// Call implements call.Instance.
func (s *stream) Call(request call.Message) (call.Message, error) {
	// The transport does not watch the context while it waits for more to send.
	defer context.AfterFunc(s.ctx, s.Close)()
	var answer reply
	err := s.out.Encode(request)
	if err == nil {
		s.ends[0].Close()
		err = s.in.Decode(&answer)
	}
	if err != nil {
		return call.Message{}, s.broken(call.Errorf(http.StatusBadGateway,
			"the node %s was lost during the call, which may have run, and is not run again: %v", s.peer.Name, err))
	}
	if answer.Error != nil {
		return call.Message{}, answer.Error
	}
	return answer.Response, nil
}

// Close implements call.Instance.
func (s *stream) Close() {
	for _, end := range s.ends {
		end.Close()
	}
}

// broken returns err and marks the peer as lost, unless it is the caller that gave up.
func (s *stream) broken(err error) error {
	if s.ctx.Err() == nil && !s.peer.lost.Swap(true) {
		s.peer.log.Warn("gateway is lost", "name", s.peer.Name, "error", err)
	}
	return cmp.Or(context.Cause(s.ctx), err)
}
