package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

func TestEveryCallOnOneConnection(t *testing.T) {
	want := Manifest{
		Descriptor: bytes.Repeat([]byte("descriptor"), 1<<18),
		Read:       span.Set{{Start: 0x1000, End: 0x3000}, {Start: 0x7f0000000000, End: 0x7f0000001000}},
		Written:    span.Set{{Start: 0x2000, End: 0x3000}},
	}
	origin := &patternSeed{manifest: want, status: Status{
		Left: time.Minute, TTL: time.Hour, Expired: true, Rank: 7, Sources: []string{"a:1", "b:2"},
		Keepers: []Keeper{{"c:3", 1, true}}, Replicas: 2, Claim: []byte("name"),
	}}
	var kept []any
	p := newPair(t, origin, func(p *pair) {
		p.server.Keep = func(_ context.Context, r ref.Ref, status Status) error {
			kept = []any{r, status}
			return nil
		}
	})
	seed, ctx := p.seed(), t.Context()

	holder := Holder{
		Node: ref.NewID(), Serial: 1, Addr: "d:4", Rank: 2, Lease: time.Second, Keeps: true, Leaving: true,
		Lost: "a:1", Use: true, TTL: time.Hour, Read: want.Read, Written: want.Written,
	}
	status, got, err := seed.Join(ctx, holder)
	must(t, err)
	must(t, p.client.Keep(ctx, p.ref.Addr, p.ref, status))
	if !reflect.DeepEqual([]any{got, origin.holder.Load(), kept}, []any{want, holder, []any{p.ref, origin.status}}) {
		t.Errorf("something changed on the way: %+v, %+v", origin.holder.Load(), kept)
	}
	for _, pages := range []span.Set{nil, onePage, want.Read, firstBytes(MaxRead)} {
		must(t, read(ctx, seed, 3, pages))
	}

	must(t, reclaim(ctx, seed))
	if !origin.reclaimed.Load() || p.accepted.Load() != 1 {
		t.Errorf("reclaimed: %v, on %d connections", origin.reclaimed.Load(), p.accepted.Load())
	}
}

func TestErrorsCrossTheWire(t *testing.T) {
	next := make(chan error, 1)
	p := newPair(t, &patternSeed{before: func(context.Context, span.Set) error { return <-next }})
	for _, cause := range []error{ref.ErrMalformed, ref.ErrForeign, ref.ErrWrongKey, ref.ErrUnknown, ref.ErrExpired, ref.ErrReclaimed} {
		next <- fmt.Errorf("seed web: %w", cause)
		fails(t, read(t.Context(), p.seed(), 0, onePage), cause, "seed web", p.ref.Addr)
	}
	next <- errors.New("disk\x1bfull" + strings.Repeat("!", 2*maxFailure))
	err := read(t.Context(), p.seed(), 0, onePage)
	fails(t, err, nil, "disk full")
	if errors.Is(err, ErrUnreachable) || p.accepted.Load() != 1 {
		t.Error("a seed's error was taken for the connection's")
	}
}

func TestEveryRequestNeedsTheSeedsKey(t *testing.T) {
	p := newPair(t, &patternSeed{})
	must(t, read(t.Context(), p.seed(), 0, onePage))
	wrong := p.ref
	wrong.Key[0]++
	fails(t, reclaim(t.Context(), p.client.Seed(wrong)), ref.ErrWrongKey)
	fails(t, reclaim(t.Context(), p.client.Seed(ref.New(p.cluster, p.ref.Addr))), ref.ErrUnknown)
}

func TestBadRequestsAreNotDialled(t *testing.T) {
	p, ctx := newPair(t, &patternSeed{}), t.Context()
	fails(t, reclaim(ctx, p.client.Seed(ref.New(ref.NewClusterKey(), p.ref.Addr))), ref.ErrForeign)
	fails(t, reclaim(ctx, p.client.Seed(ref.New(p.cluster, ""))), ErrUnreachable, "--listen")
	fails(t, p.seed().ReadPages(ctx, Read{Layer: 0, Pages: onePage}, nil), nil, "a buffer of 0 bytes")
	fails(t, read(ctx, p.seed(), 0, firstBytes(MaxRead+span.PageSize)), nil, "over the limit")
	if p.accepted.Load() != 0 {
		t.Error("the server was dialled")
	}
}

func TestClientRefusesAnotherCluster(t *testing.T) {
	p, other := newPair(t, &patternSeed{}), ref.NewClusterKey()
	err := reclaim(t.Context(), newClient(t, other).Seed(ref.New(other, p.ref.Addr)))
	fails(t, err, ref.ErrForeign, p.ref.Addr, "--key-file")
}

func TestServerRefusesAnotherCluster(t *testing.T) {
	foreign, err := identity(ref.NewClusterKey())
	must(t, err)
	for name, certificates := range map[string][]tls.Certificate{"another key": foreign.Certificates, "no key": nil} {
		t.Run(name, func(t *testing.T) {
			origin := &patternSeed{}
			p := newPair(t, origin, func(p *pair) { p.client.config.Certificates = certificates })
			if err := reclaim(t.Context(), p.seed()); err == nil || origin.reclaimed.Load() {
				t.Errorf("it was served: %v", err)
			}
		})
	}
}

func TestAnotherVersion(t *testing.T) {
	p := newPair(t, &patternSeed{}, func(p *pair) { p.server.config.NextProtos = []string{"runm/2"} })
	fails(t, reclaim(t.Context(), p.seed()), ErrVersion, `it speaks "runm/2"`, `this node "runm/1"`)

	p = newPair(t, &patternSeed{}, func(p *pair) { p.client.config.NextProtos = []string{"runm/2", protocol} })
	must(t, reclaim(t.Context(), p.seed()))
}

func TestServerChecksRequests(t *testing.T) {
	p := newPair(t, &patternSeed{})
	c, err := p.client.dial(t.Context(), p.ref.Addr, nil)
	must(t, err)
	for want, req := range map[string]request{
		"kind 99":         {kind: 99},
		"not whole pages": {kind: kindRead, read: Read{Pages: firstBytes(100)}},
		"apart":           {kind: kindRead, read: Read{Pages: span.Set{{Start: 0, End: 0x1000}, {Start: 0x1000, End: 0x2000}}}},
		"over the limit":  {kind: kindRead, read: Read{Pages: firstBytes(1 << 40)}},
		"layer":           {kind: kindRead, read: Read{Layer: maxLayer + 1}},
		"negative":        {kind: kindHold, holder: Holder{TTL: -1}},
		"HOST:PORT":       {kind: kindJoin, holder: Holder{Addr: "nowhere"}},
	} {
		_, err := c.roundTrip(&req, exactly(nil), workTimeout)
		fails(t, err, nil, "bad request", want)
	}
	_ = c.write(kindRead, make([]byte, maxRequest+1)) // The server may hang up before its end.
	if _, _, err := c.readHeader(); err == nil || isTimeout(err) {
		t.Errorf("an oversized frame did not end the connection: %v", err)
	}
}

func TestServerBoundsConnections(t *testing.T) {
	p := newPair(t, &patternSeed{}, func(p *pair) { p.server.slots = make(chan struct{}, 1) })
	must(t, reclaim(t.Context(), p.seed()))
	fails(t, reclaim(t.Context(), newClient(t, p.cluster).Seed(p.ref)), ErrUnreachable)
	must(t, reclaim(t.Context(), p.seed()))
}

func TestStrangersMakeRoomForAPeer(t *testing.T) {
	p := newPair(t, &patternSeed{}, func(p *pair) { p.server.slots, p.server.handshakeTimeout = make(chan struct{}, 2), time.Hour })
	for range 5 {
		conn, err := net.Dial("tcp", p.ref.Addr)
		must(t, err)
		defer conn.Close()
	}
	must(t, reclaim(t.Context(), p.seed()))
}

func TestClientForgetsOnlyTheNodesThatItNoLongerUses(t *testing.T) {
	p := newPair(t, &patternSeed{})
	must(t, reclaim(t.Context(), p.seed()))
	for port := range 100 {
		p.client.SeedAt(p.ref, fmt.Sprint("127.0.0.1:", port))
	}
	runtime.GC()
	p.client.SeedAt(p.ref, "127.0.0.1:100")
	must(t, reclaim(t.Context(), p.seed()))
	if peers, dialled := len(p.client.peers), p.accepted.Load(); peers != 2 || dialled != 1 {
		t.Errorf("it knows %d nodes, and has made %d connections", peers, dialled)
	}
}

func TestServerDropsASilentClient(t *testing.T) {
	p := newPair(t, &patternSeed{}, func(p *pair) { p.server.handshakeTimeout = time.Millisecond })
	conn, err := net.Dial("tcp", p.ref.Addr)
	must(t, err)
	defer conn.Close()
	must(t, conn.SetReadDeadline(time.Now().Add(time.Minute)))
	_, err = conn.Read(make([]byte, 1))
	fails(t, err, io.EOF)
}

func TestIdleConnectionsExpire(t *testing.T) {
	p := newPair(t, &patternSeed{}, func(p *pair) {
		p.client.idleTimeout, p.server.slots = time.Millisecond, make(chan struct{}, 1)
	})
	must(t, reclaim(t.Context(), p.seed()))
	select {
	case p.server.slots <- struct{}{}:
	case <-time.After(time.Minute):
		t.Error("the connection still takes its slot")
	}
}

func TestConcurrentReads(t *testing.T) {
	p := newPair(t, &patternSeed{})
	seed := p.seed()
	var readers sync.WaitGroup
	for layer := range 4 * maxPerSeed {
		readers.Go(func() {
			for i := range uint64(8) {
				pages := span.Set{{Start: i << 30, End: i<<30 + span.PageSize<<i}}
				if err := read(t.Context(), seed, layer, pages); err != nil {
					t.Error(err)
				}
			}
		})
	}
	readers.Wait()
	if n := p.accepted.Load(); n > maxPerSeed {
		t.Errorf("%d connections", n)
	}
}

func TestBulkReadsLeaveRoomForFaults(t *testing.T) {
	entered, release := make(chan struct{}, 2*maxPerSeed), make(chan struct{})
	p := newPair(t, &patternSeed{before: func(_ context.Context, pages span.Set) error {
		if pages.Len() > bulkSize {
			entered <- struct{}{}
			<-release
		}
		return nil
	}})
	seed, results := p.seed(), make(chan error)
	for range cap(entered) {
		go func() { results <- read(t.Context(), seed, 0, firstBytes(2*bulkSize)) }()
	}
	for range maxBulkPerSeed {
		<-entered
	}
	if err := read(t.Context(), seed, 0, onePage); err != nil || len(entered) > 0 {
		t.Errorf("got %v, with %d bulk reads too many", err, len(entered))
	}
	close(release)
	for range cap(entered) {
		must(t, <-results)
	}
}

func TestBuffersComeClean(t *testing.T) {
	for size := span.PageSize; size <= MaxRead; size += 31 * span.PageSize {
		buf := takeBuffer(size)
		if bytes.Count(*buf, []byte{0}) != size {
			t.Fatalf("a buffer is not %d zeros", size)
		}
		pattern(1, firstBytes(uint64(size)), *buf)
		returnBuffer(buf)
	}
}
