package daemoncli

import (
	"fmt"
	"net"
	"os"
)

// notifier returns the function that tells systemd that the node is ready, or
// nil if nobody waits for that. Hooks and containers don't inherit the socket.
func notifier() func() error {
	const variable = "NOTIFY_SOCKET"
	socket := os.Getenv(variable)
	if socket == "" {
		return nil
	}
	_ = os.Unsetenv(variable) // It can't fail.
	return func() error {
		conn, err := net.Dial("unixgram", socket)
		if err == nil {
			defer conn.Close()
			_, err = conn.Write([]byte("READY=1\n"))
		}
		if err != nil {
			return fmt.Errorf("tell $%s that the node is ready: %w", variable, err)
		}
		return nil
	}
}
