package transport

import (
	"container/list"
	"net"
	"sync"
)

// strangers are the connections that have not yet shown the cluster key, oldest first.
// They give way to new ones, so that whoever can reach the port can't fill it.
type strangers struct {
	mu    sync.Mutex
	conns list.List
}

// add lists conn until known is called.
func (s *strangers) add(conn net.Conn) (known func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	entry := s.conns.PushBack(conn)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.conns.Remove(entry)
	}
}

// closeOldest reports whether there was one.
func (s *strangers) closeOldest() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	oldest := s.conns.Front()
	if oldest != nil {
		_ = s.conns.Remove(oldest).(net.Conn).Close()
	}
	return oldest != nil
}
