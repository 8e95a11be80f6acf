package transport

import (
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// kind is the first byte of a frame.
type kind uint8

// Requests, and then replies.
const (
	kindJoin  kind = 1
	kindHold  kind = 2
	kindRead  kind = 3
	kindKeep  kind = 4
	kindLink  kind = 5
	kindGrant kind = 6

	kindDone    kind = 128
	kindFailed  kind = 129
	kindWorking kind = 130
)

// headerSize covers a frame's kind and the length of its body.
const headerSize = 1 + 4

// link is a connection that carries frames. One goroutine may read while
// another writes.
type link struct {
	socket  *socket
	tls     *tls.Conn
	in, out [headerSize]byte
}

// close sends no TLS alert, which could block. Frames state their length, so a
// peer needs none to notice a cut.
func (l *link) close() { _ = l.socket.Close() }

// write sends one frame, whose body is the parts in order.
func (l *link) write(k kind, parts ...[]byte) error {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	l.out[0] = byte(k)
	binary.BigEndian.PutUint32(l.out[1:], uint32(size))

	return l.socket.gather(func() error {
		if _, err := l.tls.Write(l.out[:]); err != nil {
			return err
		}
		for _, part := range parts {
			if _, err := l.tls.Write(part); err != nil {
				return err
			}
		}
		return nil
	})
}

// readHeader returns the kind of the next frame, and the length of its body.
func (l *link) readHeader() (kind, int64, error) {
	if _, err := io.ReadFull(l.tls, l.in[:]); err != nil {
		return 0, 0, err
	}
	return kind(l.in[0]), int64(binary.BigEndian.Uint32(l.in[1:])), nil
}

// readBody reads a body of size bytes, unless that is more than limit.
func (l *link) readBody(size, limit int64) ([]byte, error) {
	if size > limit {
		return nil, fmt.Errorf("a frame of %d bytes is over the limit of %d", size, limit)
	}
	body := make([]byte, size)
	return body, l.fill(body)
}

// fill reads a body into buf.
func (l *link) fill(buf []byte) error {
	n, err := io.ReadFull(l.tls, buf)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return fmt.Errorf("after %d of %d bytes: %w", n, len(buf), err)
	}
	return nil
}
