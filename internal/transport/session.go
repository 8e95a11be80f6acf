package transport

import (
	"cmp"
	"context"
	"fmt"
	"math/bits"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

// session is the server's end of one admitted connection.
type session struct {
	server *Server
	link   *link
	// abandon ends the context of the session, and of the request in hand.
	abandon context.CancelFunc

	// mu keeps a heartbeat from landing inside or after a reply.
	mu      sync.Mutex
	working bool
	timer   *time.Timer
}

func newSession(server *Server, l *link, abandon context.CancelFunc) *session {
	return &session{server: server, link: l, abandon: abandon}
}

// run answers requests, one at a time, until the connection fails.
func (s *session) run(ctx context.Context) error {
	for {
		k, size, err := s.link.readHeader()
		if err != nil {
			return err
		}
		body, err := s.link.readBody(size, maxRequest)
		if err != nil {
			return err
		}
		if err := s.answer(ctx, k, body); err != nil {
			return err
		}
	}
}

// answer returns only errors of the connection. Others go to the client.
func (s *session) answer(ctx context.Context, k kind, body []byte) error {
	req, err := decodeRequest(k, body)
	if err != nil {
		return s.link.write(kindFailed, encodeFailure(fmt.Errorf("bad request: %w", err)))
	}
	var pages []byte
	if size := int(req.read.Pages.Len()); size > 0 {
		buf := takeBuffer(size)
		defer returnBuffer(buf)
		pages = *buf
	}

	s.setWorking(true)
	head, data, err := s.call(ctx, &req, pages)
	s.setWorking(false)

	if ctx.Err() != nil {
		// The client must see a node that went away, not a seed that failed.
		return ctx.Err()
	}
	if err != nil {
		return s.link.write(kindFailed, encodeFailure(err))
	}
	return s.link.write(kindDone, head, data)
}

// call performs a request, and returns the body of its reply in two parts.
func (s *session) call(ctx context.Context, req *request, pages []byte) (head, data []byte, err error) {
	if req.kind == kindKeep {
		r, err := ref.Parse(req.charge.Ref)
		if err == nil {
			err = s.server.Keep(ctx, r, req.charge.Status)
		}
		return nil, nil, err
	}
	seed, err := s.server.find(req.ID, req.Key)
	if err != nil {
		return nil, nil, err
	}
	switch req.kind {
	case kindJoin:
		status, m, err := seed.Join(ctx, req.holder)
		return append(appendMessage(nil, &status), m.encodeHead()...), m.Descriptor, cmp.Or(err, m.check())
	case kindHold:
		status, err := seed.Hold(ctx, req.holder)
		return appendMessage(nil, &status), nil, err
	case kindRead:
		return nil, pages, seed.ReadPages(ctx, req.read, pages)
	case kindLink:
		ticket, err := seed.Link(ctx, req.subject)
		return ticket.encode(), nil, err
	default:
		grant, err := seed.Grant(ctx, req.subject)
		return grant.encode(), nil, err
	}
}

func (s *session) setWorking(working bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.working = working
	switch {
	case !working:
		s.timer.Stop()
	case s.timer == nil:
		s.timer = time.AfterFunc(s.server.heartbeat, s.beat)
	default:
		s.timer.Reset(s.server.heartbeat)
	}
}

// beat keeps the client waiting. It is also how we learn that it has left.
func (s *session) beat() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.working {
		return
	}
	if err := s.link.write(kindWorking); err != nil {
		s.abandon()
		return
	}
	s.timer.Reset(s.server.heartbeat)
}

// buffers has a pool for each power of two from one page to MaxRead.
var buffers [11]sync.Pool

func sizeClass(size int) int { return bits.Len(uint(size-1) / span.PageSize) }

// takeBuffer returns size bytes of zeros, so that a Seed that skips a page
// cannot leak one of another seed.
func takeBuffer(size int) *[]byte {
	class := sizeClass(size)
	if buf, ok := buffers[class].Get().(*[]byte); ok {
		*buf = (*buf)[:size]
		clear(*buf)
		return buf
	}
	buf := make([]byte, size, span.PageSize<<class)
	return &buf
}

func returnBuffer(buf *[]byte) { buffers[sizeClass(cap(*buf))].Put(buf) }
