package transport

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"testing"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

// idleSeed does no work, so that only the transport is measured.
type idleSeed struct{ Seed }

func (idleSeed) ReadPages(context.Context, Read, []byte) error { return nil }

// BenchmarkRead compares ReadPages, one request at a time, with bare TLS, where
// one byte asks for a reply of the same size.
func BenchmarkRead(b *testing.B) {
	for _, size := range []uint64{span.PageSize, bulkSize, MaxRead} {
		buf := make([]byte, size)
		b.Run(fmt.Sprintf("%dKiB/transport", size>>10), func(b *testing.B) {
			seed, pages := newPair(b, idleSeed{}).seed(), firstBytes(size)
			measure(b, size, func() error { return seed.ReadPages(b.Context(), Read{Layer: 0, Pages: pages}, buf) })
		})
		b.Run(fmt.Sprintf("%dKiB/tls", size>>10), func(b *testing.B) {
			conn := dialBareTLS(b, size)
			measure(b, size, func() error {
				if _, err := conn.Write(buf[:1]); err != nil {
					return err
				}
				_, err := io.ReadFull(conn, buf)
				return err
			})
		})
	}
}

func measure(b *testing.B, size uint64, fetch func() error) {
	b.Helper()
	must(b, fetch())
	b.SetBytes(int64(size))
	b.ReportAllocs()
	for b.Loop() {
		if err := fetch(); err != nil {
			b.Fatal(err)
		}
	}
}

func dialBareTLS(b *testing.B, replySize uint64) *tls.Conn {
	b.Helper()
	config, err := identity(ref.NewClusterKey())
	must(b, err)
	l := tls.NewListener(listen(b, "127.0.0.1:0"), config)
	go func() {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		for reply := make([]byte, replySize); err == nil; {
			if _, err = conn.Read(reply[:1]); err == nil {
				_, err = conn.Write(reply)
			}
		}
	}()
	conn, err := tls.Dial("tcp", l.Addr().String(), config)
	must(b, err)
	b.Cleanup(func() { _ = conn.Close() })
	return conn
}
