package transport

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

// testStall replaces stallTimeout in the tests that have to sit it out.
const testStall = time.Second

// patternSeed has pages whose every word is its own address plus the layer.
type patternSeed struct {
	manifest Manifest
	status   Status
	// before runs ahead of each read, and may delay or fail it.
	before func(ctx context.Context, pages span.Set) error

	holder    atomic.Value
	reclaimed atomic.Bool
}

func pattern(layer int, pages span.Set, buf []byte) {
	for _, s := range pages {
		for addr := s.Start; addr < s.End; addr, buf = addr+8, buf[8:] {
			binary.LittleEndian.PutUint64(buf, addr+uint64(layer))
		}
	}
}

func (s *patternSeed) Join(ctx context.Context, holder Holder) (Status, Manifest, error) {
	status, err := s.Hold(ctx, holder)
	return status, s.manifest, err
}

func (s *patternSeed) Hold(_ context.Context, holder Holder) (Status, error) {
	s.holder.Store(holder)
	s.reclaimed.Store(holder.Reclaim)
	return s.status, nil
}

func reclaim(ctx context.Context, seed Seed) error {
	_, err := seed.Hold(ctx, Holder{Reclaim: true})
	return err
}

func (s *patternSeed) Link(context.Context, ref.ID) (Ticket, error) { return Ticket{}, ErrNoRDMA }
func (s *patternSeed) Grant(context.Context, ref.ID) (Grant, error) { return Grant{}, ErrNoLink }

func (s *patternSeed) ReadPages(ctx context.Context, read Read, buf []byte) error {
	if s.before != nil {
		if err := s.before(ctx, read.Pages); err != nil {
			return err
		}
	}
	pattern(read.Layer, read.Pages, buf)
	return nil
}

// pair is a server with one seed, and a client of the same cluster.
type pair struct {
	testing.TB
	cluster  *ref.ClusterKey
	ref      ref.Ref
	server   *Server
	client   *Client
	accepted atomic.Int32
	stop     func()
}

// newPair serves seed on loopback, once adjust has changed what it likes.
func newPair(t testing.TB, seed Seed, adjust ...func(*pair)) *pair {
	t.Helper()
	l := listen(t, "127.0.0.1:0")
	p := &pair{TB: t, cluster: ref.NewClusterKey()}
	p.ref = ref.New(p.cluster, l.Addr().String())

	var err error
	p.server, err = NewServer(p.cluster, func(id ref.ID, key ref.Key) (Seed, error) {
		if id != p.ref.ID {
			return nil, ref.ErrUnknown
		}
		if !key.Equal(p.ref.Key) {
			return nil, ref.ErrWrongKey
		}
		return seed, nil
	}, nil)
	must(t, err)
	p.client = newClient(t, p.cluster)
	for _, f := range adjust {
		f(p)
	}
	p.serve(l)
	return p
}

func impatient(p *pair) { p.client.stallTimeout, p.server.heartbeat = testStall, testStall/20 }

func newClient(t testing.TB, cluster *ref.ClusterKey) *Client {
	t.Helper()
	c, err := NewClient(cluster)
	must(t, err)
	t.Cleanup(c.Close)
	return c
}

func (p *pair) serve(l net.Listener) {
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- p.server.Serve(ctx, countingListener{l, &p.accepted}) }()
	p.stop = sync.OnceFunc(func() {
		cancel()
		must(p, <-served)
	})
	p.Cleanup(p.stop)
}

func (p *pair) seed() Seed { return p.client.Seed(p.ref) }

// through returns the seed by way of a relay, in which replies does the copying
// from the server to the client.
func (p *pair) through(replies func(client, server net.Conn)) Seed {
	l := listen(p, "127.0.0.1:0")
	go func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			server, err := net.Dial("tcp", p.ref.Addr)
			if err != nil {
				_ = client.Close()
				return
			}
			go replies(client, server)
			go func() {
				_, _ = io.Copy(server, client)
				_, _ = client.Close(), server.Close()
			}()
		}
	}()
	return p.client.SeedAt(p.ref, l.Addr().String())
}

type countingListener struct {
	net.Listener
	accepted *atomic.Int32
}

func (l countingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err == nil {
		l.accepted.Add(1)
	}
	return conn, err
}

func listen(t testing.TB, addr string) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", addr)
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func firstBytes(n uint64) span.Set { return span.Set{{Start: 0, End: n}} }

var onePage = firstBytes(span.PageSize)

// read reads pages and checks every byte.
func read(ctx context.Context, seed Seed, layer int, pages span.Set) error {
	got, want := make([]byte, pages.Len()), make([]byte, pages.Len())
	if err := seed.ReadPages(ctx, Read{Layer: layer, Pages: pages}, got); err != nil {
		return err
	}
	if pattern(layer, pages, want); string(got) != string(want) {
		return errors.New("read wrong bytes")
	}
	return nil
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fails checks that err wraps cause, if there is one, and has all the texts.
func fails(t testing.TB, err, cause error, texts ...string) {
	t.Helper()
	if err == nil || cause != nil && !errors.Is(err, cause) {
		t.Fatalf("got error %v, want %v %q", err, cause, texts)
	}
	for _, text := range texts {
		if !strings.Contains(err.Error(), text) {
			t.Errorf("error %q does not say %q", err, text)
		}
	}
}
