package invoker

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/image"
)

// lastWords is how long an error waits to learn how a container has ended.
const lastWords = 2 * time.Second

// container is a function's: a child, or one that has started cold.
type container struct {
	function call.Function
	id       string
	pid      int
	kill     func() // It does not wait.

	ended  chan struct{}
	status int   // once ended; -1 if it is not known
	reason error // once ended; why the node killed it

	silent   chan struct{} // closed at the end of its output
	lastLine atomic.Value  // a string
}

// newContainer returns a container to fill in, and the file for its output, which
// the caller closes.
func (d *deployment) newContainer() (*container, *os.File, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	c := &container{function: d.function, status: -1, ended: make(chan struct{}), silent: make(chan struct{})}
	go c.relay(r, d.config.Log)
	return c, w, nil
}

// relay logs the output by lines, and a long line in parts.
func (c *container) relay(output io.ReadCloser, log *slog.Logger) {
	defer close(c.silent)
	defer output.Close()
	for lines := bufio.NewReader(output); ; {
		line, _, err := lines.ReadLine()
		if err != nil {
			return
		}
		if len(line) > 0 {
			c.lastLine.Store(string(line))
			log.Info("output", "function", c.function.Name, "line", string(line))
		}
	}
}

// openListener opens the socket's file, as a path. The FDKs make it a symbolic link,
// which must not lead out of the container.
func (c *container) openListener() (*os.File, error) {
	root, err := unix.Open(fmt.Sprintf("/proc/%d/root", c.pid), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(root)
	fd, err := unix.Openat2(root, path.Join(image.ListenerDir, image.ListenerFile), &unix.OpenHow{
		Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_MAGICLINKS,
	})
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), image.ListenerFile), nil
}

func (c *container) dial() (net.Conn, error) {
	socket, err := c.openListener()
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	return net.Dial("unix", fmt.Sprintf("/proc/self/fd/%d", socket.Fd()))
}

// awaitListener tries to reach a container's socket until that succeeds.
func awaitListener[T any](ctx context.Context, c *container, limit time.Duration, reach func() (T, error)) (T, error) {
	began := time.Now()
	for {
		reached, err := reach()
		if err == nil {
			return reached, nil
		}
		if time.Since(began) > limit {
			return reached, call.Errorf(http.StatusGatewayTimeout,
				"Container initialization timed out: %s did not listen at $FN_LISTENER within %v; use an FDK, or raise --start-timeout", c.function.Name, limit)
		}
		// The pause adds at most a thirtieth to a start.
		select {
		case <-time.After(max(time.Millisecond, time.Since(began)/30)):
		case <-c.ended:
			return reached, cmp.Or(context.Cause(ctx), c.failedToStart(c.fate()+" before it listened"))
		case <-ctx.Done():
			return reached, context.Cause(ctx)
		}
	}
}

func (c *container) failedToStart(what string) error {
	select {
	case <-c.silent:
	case <-time.After(lastWords):
	}
	said := fmt.Sprintf("it wrote nothing; check its command, and that %d MiB of memory are enough", c.function.Memory)
	if line, ok := c.lastLine.Load().(string); ok {
		said = fmt.Sprintf("its last line was %q", line)
	}
	return call.Errorf(http.StatusBadGateway, "Container failed to initialize: %s %s; %s", c.function.Name, what, said)
}

// fate says how the container has ended, or nothing if it soon turns out not to have.
func (c *container) fate() string {
	select {
	case <-c.ended:
	case <-time.After(lastWords):
		return ""
	}
	switch {
	case c.reason != nil && !errors.Is(c.reason, context.Canceled):
		return fmt.Sprintf("was lost (%v)", c.reason)
	case c.status == 128+int(unix.SIGKILL):
		return fmt.Sprintf("was killed, as it is if it needs more than its %d MiB of memory", c.function.Memory)
	case c.status < 0:
		return "exited"
	}
	return fmt.Sprintf("exited with status %d", c.status)
}
