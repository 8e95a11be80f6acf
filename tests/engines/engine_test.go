//go:build engines

package engines

import (
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

const (
	shimRuntime = "io.containerd.mitosis.v2"
	// The exit codes of web.c.
	noFile     = 3
	terminated = 42
)

// An engine runs containers with runm, as its own user would ask it to.
type engine interface {
	// run starts a container, which goes with the test. An annotation is KEY=VALUE.
	run(t *testing.T, image string, annotations ...string) (*container, error)
	exec(t *testing.T, c *container, args ...string) (string, error)
	logs(t *testing.T, c *container) string
	// memory returns what the engine's statistics say the container uses, in bytes.
	memory(t *testing.T, c *container) int64
	// stop sends SIGTERM, and returns the exit code.
	stop(t *testing.T, c *container) int
	restart(t *testing.T, c *container)
	remove(t *testing.T, c *container)
}

// eachEngine runs a test under each engine, newly started.
func eachEngine(t *testing.T, test func(*testing.T, engine)) {
	under := func(name string, start func(*testing.T) engine) {
		t.Run(name, func(t *testing.T) { test(t, start(t)) })
	}
	under("docker", func(t *testing.T) engine { return startDocker(t, "runm", dockerRoot) })
	under("docker-shim", func(t *testing.T) engine { return startDocker(t, shimRuntime, shimRoot+"/moby") })
	under("nerdctl", func(t *testing.T) engine { return startNerdctl(t) })
	for _, r := range releases {
		under("ctr-"+r.name, func(t *testing.T) engine { return startCtr(t, r) })
		under("cri-"+r.name, func(t *testing.T) engine { return startCRI(t, r) })
	}
}

// A container is web.c's server, under an engine.
type container struct {
	id        string
	root      string // where the engine has runm keep its state
	address   string
	published string // on the host; empty under ctr, which publishes no ports
}

var serial atomic.Int32

// unique returns a name that no other test uses.
func unique(prefix string) string { return fmt.Sprint(prefix, serial.Add(1)) }

func freePort() int { return 8000 + int(serial.Add(1)) }

func loopback(port int) string { return fmt.Sprint("127.0.0.1:", port) }

// start runs the web image, and waits until it serves.
func start(t *testing.T, e engine, annotations ...string) *container {
	t.Helper()
	c, err := e.run(t, webImage, annotations...)
	must(t, err)
	c.awaitServer(t)
	return c
}

// warm starts a container, and has it remember a word, in memory and in a file.
func warm(t *testing.T, e engine, word string, annotations ...string) *container {
	t.Helper()
	c := start(t, e, annotations...)
	c.get(t, "/remember/"+word)
	return c
}

// prepare makes a seed as the manual says to, with nothing but the engine's id.
func (c *container) prepare(t *testing.T, name string) (ref string) {
	t.Helper()
	return runm.run(t, "checkpoint", "--remote-prepare", "--name", name, c.id)
}

// stopNode ends the daemon that runm starts for itself, at the end of the test.
func stopNode(t *testing.T) {
	t.Cleanup(func() {
		_, _ = runm.try(t, "daemon", "--stop") // A test of cold containers starts none.
	})
}

type state struct {
	Status string
	Pid    int
	Bundle string
	Fork   struct{ Way string }
}

func (c *container) state(t *testing.T) state {
	t.Helper()
	return decode[state](t, runm.run(t, "--root", c.root, "state", c.id))
}

func (c *container) awaitServer(t *testing.T) {
	t.Helper()
	must(t, testbed.Await(func() error {
		_, err := fetch(c.address, "/ready")
		return err
	}))
}

func (c *container) get(t *testing.T, path string) string {
	t.Helper()
	body, err := fetch(c.address, path)
	must(t, err)
	return body
}

func fetch(address, path string) (string, error) {
	// Not the default transport, which would heed a proxy in the environment.
	client := http.Client{Transport: &http.Transport{}, Timeout: testbed.Patience()}
	response, err := client.Get("http://" + address + path)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}
