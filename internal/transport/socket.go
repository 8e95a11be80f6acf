package transport

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// batchSize is how much ciphertext is gathered for one system call.
const batchSize = 128 << 10

var batches = sync.Pool{New: func() any { return new([batchSize]byte) }}

// socket is the connection under TLS. It times out on a lack of progress,
// however long a message takes as a whole, and gathers TLS records, which would
// otherwise cost a system call each. Go sets TCP_NODELAY by itself.
type socket struct {
	net.Conn
	readPatience, writePatience time.Duration

	// TLS writes alerts from within Read, so two goroutines may write at once.
	mu    sync.Mutex
	batch []byte // nil outside gather
}

func (s *socket) Read(p []byte) (int, error) {
	if err := s.SetReadDeadline(time.Now().Add(s.readPatience)); err != nil {
		return 0, err
	}
	return s.Conn.Read(p)
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.batch)+len(p) > cap(s.batch) {
		if err := s.flush(); err != nil {
			return 0, err
		}
	}
	if len(p) > cap(s.batch) {
		return s.send(p)
	}
	s.batch = append(s.batch, p...)
	return len(p), nil
}

// gather calls write, and sends what it writes in as few pieces as it can.
func (s *socket) gather(write func() error) error {
	room := batches.Get().(*[batchSize]byte)
	defer batches.Put(room)

	s.mu.Lock()
	s.batch = room[:0]
	s.mu.Unlock()

	err := write()

	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		err = s.flush()
	}
	s.batch = nil
	return err
}

func (s *socket) flush() error {
	_, err := s.send(s.batch)
	s.batch = s.batch[:0]
	return err
}

func (s *socket) send(p []byte) (sent int, err error) {
	for sent < len(p) {
		if err := s.SetWriteDeadline(time.Now().Add(s.writePatience)); err != nil {
			return sent, err
		}
		n, err := s.Conn.Write(p[sent:])
		sent += n
		if err != nil && (n == 0 || !errors.Is(err, os.ErrDeadlineExceeded)) {
			return sent, err
		}
	}
	return sent, nil
}

// roundTripOf returns the kernel's estimate, or zero.
func roundTripOf(conn net.Conn) (roundTrip time.Duration) {
	if raw, err := conn.(*net.TCPConn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				roundTrip = time.Duration(info.Rtt) * time.Microsecond
			}
		})
	}
	return roundTrip
}
