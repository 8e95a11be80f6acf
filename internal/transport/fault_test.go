package transport

import (
	"context"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/span"
)

// midReply is past the handshake, and inside a page of a read of bulkSize.
const midReply = 100_000

func TestNodeIsDown(t *testing.T) {
	p := newPair(t, &patternSeed{})
	p.stop()
	fails(t, read(t.Context(), p.seed(), 0, onePage), ErrUnreachable, p.ref.Addr, "connection refused")
}

func TestNodeRestarts(t *testing.T) {
	p := newPair(t, &patternSeed{})
	must(t, read(t.Context(), p.seed(), 0, onePage))
	p.stop()
	p.serve(listen(t, p.ref.Addr))
	must(t, read(t.Context(), p.seed(), 0, onePage))
}

func TestHungNodeFailsWaitersToo(t *testing.T) {
	t.Parallel()
	var dials atomic.Int32
	seed := newPair(t, &patternSeed{}, impatient).through(func(_, _ net.Conn) { dials.Add(1) })
	const requests = 8 * maxPerSeed
	results := make(chan error)
	for range requests {
		go func() { results <- read(t.Context(), seed, 0, onePage) }()
	}
	for range requests {
		fails(t, <-results, ErrUnreachable, "no progress")
	}
	if n := dials.Load(); n > requests/2 {
		t.Errorf("%d requests waited for a timeout of their own", n)
	}
}

func TestBrokenReplies(t *testing.T) {
	t.Parallel()
	for want, breakOff := range map[string]func(client, server net.Conn){
		"no progress":    func(_, _ net.Conn) {},
		"unexpected EOF": func(client, _ net.Conn) { _ = client.Close() },
		"bad record MAC": func(client, server net.Conn) {
			var b [1]byte
			_, _ = io.ReadFull(server, b[:])
			_, _ = client.Write([]byte{b[0] ^ 1})
			_, _ = io.Copy(client, server)
		},
	} {
		t.Run(want, func(t *testing.T) {
			var broken atomic.Bool
			seed := newPair(t, &patternSeed{}, impatient).through(func(client, server net.Conn) {
				if broken.Swap(true) {
					_, _ = io.Copy(client, server)
					return
				}
				_, _ = io.CopyN(client, server, midReply)
				breakOff(client, server)
			})
			fails(t, read(t.Context(), seed, 0, firstBytes(bulkSize)), ErrUnreachable, want, "of 262144 bytes")
			must(t, read(t.Context(), seed, 1, firstBytes(bulkSize)))
		})
	}
}

func TestSlowLinkIsNoFailure(t *testing.T) {
	t.Parallel()
	// At this rate a single TLS record takes longer than the timeout.
	seed := newPair(t, &patternSeed{}, impatient).through(func(client, server net.Conn) {
		for range time.Tick(testStall / 10) {
			buf := make([]byte, 1024)
			n, err := server.Read(buf)
			if err != nil {
				return
			}
			_, _ = client.Write(buf[:n])
		}
	})
	must(t, read(t.Context(), seed, 0, firstBytes(4*span.PageSize)))
}

func TestSlowSeedIsNoFailure(t *testing.T) {
	t.Parallel()
	p := newPair(t, &patternSeed{before: func(context.Context, span.Set) error {
		time.Sleep(2 * testStall)
		return nil
	}}, impatient)
	must(t, read(t.Context(), p.seed(), 0, onePage))
	must(t, reclaim(t.Context(), p.seed()))
}

// However a request that is stuck in its seed ends, both sides must let go.
func TestStuckRequestEnds(t *testing.T) {
	for _, tc := range []struct {
		name string
		work time.Duration
		end  func(p *pair, cancel func())
		want error
	}{
		{"cancelled", workTimeout, func(_ *pair, cancel func()) { cancel() }, context.Canceled},
		{"client closed", workTimeout, func(p *pair, _ func()) { p.client.Close() }, errClosed},
		{"server stopped", workTimeout, func(p *pair, _ func()) { p.stop() }, ErrUnreachable},
		{"given up", testStall / 10, func(*pair, func()) {}, ErrUnreachable},
	} {
		t.Run(tc.name, func(t *testing.T) {
			entered, left := make(chan struct{}), make(chan struct{})
			p := newPair(t, &patternSeed{before: func(ctx context.Context, _ span.Set) error {
				close(entered)
				<-ctx.Done()
				close(left)
				return ctx.Err()
			}}, impatient, func(p *pair) { p.client.workTimeout = tc.work })

			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			result := make(chan error)
			go func() { result <- read(ctx, p.seed(), 0, onePage) }()
			<-entered
			tc.end(p, cancel)
			fails(t, <-result, tc.want)
			<-left
		})
	}
}
