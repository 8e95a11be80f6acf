package integration

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"sync"
	"sync/atomic"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

// several is enough children for the last to start from a recorded working set.
const several = 3

// A server is a running container, which clients reach on its own loopback.
// They run outside it, so they are no part of a seed.
type server struct {
	*container
	node *node
	pid  int
	http *http.Client
}

// Serve waits until the container runs.
func (n *node) Serve(c *container) *server {
	n.t.Helper()
	eventually(n.t, func() error {
		if _, err := n.Node.Runm("state", c.ID); err != nil {
			return fmt.Errorf("%w; the container's stderr:\n%s", err, c.Stderr())
		}
		return nil
	})
	n.AwaitStatus(c.ID, specs.StateRunning)
	state := n.State(c.ID)
	if state.Fork != nil && state.Fork.Engine != expectedEngine() {
		n.t.Fatalf("%s has the engine %q, want %q", c.ID, state.Fork.Engine, expectedEngine())
	}

	s := &server{container: c, node: n, pid: state.Pid}
	s.http = &http.Client{Timeout: testbed.Patience(), Transport: &http.Transport{DialContext: s.dial}}
	n.t.Cleanup(func() {
		s.http.CloseIdleConnections()
		if stderr := c.Stderr(); n.t.Failed() && stderr != "" {
			n.t.Logf("%s said:\n%s", c.ID, stderr)
		}
	})
	return s
}

// ForkSeveral starts children of the seed, all at once.
func (n *node) ForkSeveral(ref string, b *bundle) []*server {
	n.t.Helper()
	var children []*server
	for range several {
		children = append(children, n.Serve(n.Fork(ref, b)))
	}
	return children
}

func (s *server) Signal(name string) { s.t.Helper(); s.node.Runm("kill", s.ID, name).OK() }

// Exec runs a command inside the container, and returns its output.
func (s *server) Exec(args ...string) string {
	s.t.Helper()
	return s.node.Runm(append([]string{"exec", s.ID}, args...)...).OK()
}

func (s *server) clientCommand(args []string) *exec.Cmd {
	return exec.Command("nsenter", append([]string{fmt.Sprintf("--net=/proc/%d/ns/net", s.pid)}, args...)...)
}

// TryClient runs a client to its end, and returns its output.
func (s *server) TryClient(args ...string) (string, error) {
	return s.node.Output(s.clientCommand(args))
}

func (s *server) Client(args ...string) string {
	s.t.Helper()
	out, err := s.TryClient(args...)
	must(s.t, err)
	return out
}

func (s *server) StartClient(args ...string) *process {
	s.t.Helper()
	p, err := s.node.Node.Start(s.clientCommand(args))
	must(s.t, err)
	s.t.Cleanup(p.Close)
	return &process{p, s.t}
}

func (s *server) dial(_ context.Context, network, address string) (conn net.Conn, _ error) {
	err := testbed.InNetworkOf(s.pid, func() (err error) {
		conn, err = net.Dial(network, address)
		return err
	})
	return conn, err
}

// TryPage returns the body of a page at port 8080. It is a POST so that the
// client does not hide a lost connection by trying again.
func (s *server) TryPage(path string, keepAlive bool) (string, error) {
	request, err := http.NewRequest(http.MethodPost, "http://127.0.0.1:8080"+path, nil)
	if err != nil {
		return "", err
	}
	request.Close = !keepAlive
	response, err := s.http.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", path, response.Status, body)
	}
	return string(body), err
}

func (s *server) Page(path string) string {
	s.t.Helper()
	body, err := s.TryPage(path, true)
	must(s.t, err)
	return body
}

// ExpectPage fails unless the page has that body.
func (s *server) ExpectPage(path, want string, keepAlive bool) error {
	got, err := s.TryPage(path, keepAlive)
	if err == nil && got != want {
		return fmt.Errorf("%s%s: got %.80q, want %.80q", s.ID, path, got, want)
	}
	return err
}

// Load makes numbered requests from several goroutines, and returns once they
// are under way. The test fails if one does. Its result waits for some more of
// them, and then ends the load.
func (s *server) Load(request func(n int) error) (finish func()) {
	s.t.Helper()
	const clients, some = 3, 30
	var (
		made    atomic.Int64
		stopped atomic.Bool
		workers sync.WaitGroup
	)
	for range clients {
		workers.Go(func() {
			for !stopped.Load() {
				if err := request(int(made.Add(1))); err != nil {
					s.t.Errorf("%s under load: %v", s.ID, err)
					stopped.Store(true)
				}
			}
		})
	}
	stop := func() { stopped.Store(true); workers.Wait() }
	s.t.Cleanup(stop)

	awaitSome := func() {
		s.t.Helper()
		goal := made.Load() + some
		eventually(s.t, func() error {
			if left := goal - made.Load(); left > 0 && !stopped.Load() {
				return fmt.Errorf("%s has %d requests to go", s.ID, left)
			}
			return nil
		})
		if stopped.Load() {
			s.t.FailNow()
		}
	}
	awaitSome()
	return func() { s.t.Helper(); awaitSome(); stop() }
}
