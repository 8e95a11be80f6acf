package metrics

import (
	"net"
	"net/http"
	"slices"
	"sync"
)

// maxConnections keeps whoever can reach the port from the daemon's descriptors.
const maxConnections = 64

// connections closes the oldest to make room, so that idle ones can't shut out a
// health check.
type connections struct {
	mu   sync.Mutex
	open []net.Conn // oldest first
}

func (c *connections) note(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if state == http.StateClosed {
		c.open = slices.DeleteFunc(c.open, func(other net.Conn) bool { return other == conn })
	}
	if state != http.StateNew {
		return
	}
	if c.open = append(c.open, conn); len(c.open) > maxConnections {
		c.open[0].Close()
		c.open = slices.Delete(c.open, 0, 1)
	}
}
