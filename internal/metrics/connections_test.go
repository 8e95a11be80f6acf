package metrics

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"
)

func TestIdleConnectionsMakeRoomForAHealthCheck(t *testing.T) {
	server := httptest.NewUnstartedServer(nil)
	server.Config = New(func() Figures { return Figures{} }).Server(func() Health { return Health{Status: "ready"} })
	server.Config.ReadTimeout = 0 // That would close them too.
	server.Start()
	defer server.Close()

	var idle []net.Conn
	for range 2 * maxConnections {
		conn, err := net.Dial("tcp", server.Listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		idle = append(idle, conn)
	}
	reply, err := server.Client().Get(server.URL + "/healthz")
	if err != nil || reply.Body.Close() != nil || reply.StatusCode != http.StatusOK {
		t.Fatalf("the health check got %v (%v)", reply, err)
	}
	for i, conn := range idle[:maxConnections+1] {
		_ = conn.SetReadDeadline(time.Now().Add(time.Minute))
		if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Fatalf("connection %d is not closed: %v", i, err)
		}
	}
}
