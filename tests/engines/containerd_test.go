//go:build engines

package engines

import (
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"
)

// shimRoot holds runm's state under the shim, in a directory for each namespace.
const shimRoot = "/run/containerd/runc"

// A release of containerd, with its ctr.
type release struct{ name, dir, config string }

var (
	newest   = release{"2", enginesDir + "/containerd-2", "containerd-2.toml"}
	releases = []release{
		{"1.6", enginesDir + "/containerd-1.6", "containerd-1.toml"},
		{"1.7", "/usr/bin", "containerd-1.toml"},
		newest,
	}
)

// A containerd is the daemon, and a ctr for one of its namespaces.
type containerd struct {
	command tool
	daemon  *service
	ctr     tool
}

func startContainerd(t *testing.T, r release, namespace string) *containerd {
	stopNode(t)
	d := &containerd{
		command: tool{r.dir + "/containerd", "--config", filepath.Join(dataDir, r.config), "--root", t.TempDir()},
		ctr:     tool{r.dir + "/ctr", "--namespace", namespace},
	}
	t.Log(d.command.run(t, "--version"))
	t.Cleanup(func() { d.daemon.finish(t) })
	d.start(t)
	d.ctr.run(t, "images", "import", imagesPath())
	return d
}

func (d *containerd) start(t *testing.T) {
	d.daemon = d.command.serve(t)
	awaitText(t, "containerd successfully booted", d.daemon.text)
}

// crash kills containerd, and starts it again.
func (d *containerd) crash(t *testing.T) {
	d.daemon.stop(unix.SIGKILL)
	d.start(t)
}

// ctrCLI is containerd under ctr, in one namespace.
type ctrCLI struct {
	*containerd
	root, logDir string
}

func startCtr(t *testing.T, r release) *ctrCLI {
	return &ctrCLI{startContainerd(t, r, "default"), shimRoot + "/default", t.TempDir()}
}

// newContainer returns a container, and the start of the command that runs it.
// ctr makes no networks, so the container joins one of the test bed's.
func (e *ctrCLI) newContainer(t *testing.T, annotations ...string) (*container, tool) {
	node, err := cluster.AddNode()
	must(t, err)
	address, _, err := net.SplitHostPort(node.Addr)
	must(t, err)
	c := &container{id: unique("web") + "-ctr", root: e.root, address: address}
	t.Cleanup(func() {
		// The test may have removed either.
		_, _ = e.ctr.try(t, "tasks", "delete", "--force", c.id)
		_, _ = e.ctr.try(t, "containers", "delete", c.id)
		must(t, node.Close())
	})
	run := e.ctr.with("run", "--runtime", shimRuntime, "--seccomp", "--memory-limit", strconv.Itoa(64<<20), "--with-ns", "network:"+node.NetworkPath())
	for _, annotation := range annotations {
		run = run.with("--annotation", annotation)
	}
	return c, run
}

func (e *ctrCLI) run(t *testing.T, image string, annotations ...string) (*container, error) {
	c, run := e.newContainer(t, annotations...)
	_, err := run.try(t, "--detach", "--log-uri", "file://"+e.logFile(c), image, c.id)
	return c, err
}

func (e *ctrCLI) logFile(c *container) string { return filepath.Join(e.logDir, c.id) }

func (e *ctrCLI) exec(t *testing.T, c *container, args ...string) (string, error) {
	return e.ctr.with("tasks", "exec", "--exec-id", unique("exec"), c.id).try(t, args...)
}

func (e *ctrCLI) logs(t *testing.T, c *container) string {
	data, err := os.ReadFile(e.logFile(c))
	must(t, err)
	return string(data)
}

// memoryMetric matches the row of `ctr tasks metrics`, for cgroup v1 and v2.
var memoryMetric = regexp.MustCompile(`memory\.usage(?:_in_bytes)?\s+(\d+)`)

func (e *ctrCLI) memory(t *testing.T, c *container) int64 {
	metrics := e.ctr.run(t, "tasks", "metrics", c.id)
	match := memoryMetric.FindStringSubmatch(metrics)
	if match == nil {
		t.Fatalf("no memory in %q", metrics)
	}
	return decode[int64](t, match[1])
}

func (e *ctrCLI) stop(t *testing.T, c *container) int {
	e.ctr.run(t, "tasks", "kill", c.id)
	return e.wait(t, c)
}

// wait deletes a task once it has stopped, and returns its exit code.
func (e *ctrCLI) wait(t *testing.T, c *container) int {
	row := regexp.MustCompile(c.id + `\s.*`)
	awaitText(t, "STOPPED", func() string { return row.FindString(e.ctr.run(t, "tasks", "list")) })
	deletion := e.ctr.serve(t, "tasks", "delete", c.id)
	must(t, deletion.cmd.Wait())
	if warning := regexp.MustCompile(`non-zero exit code (\d+)`).FindStringSubmatch(deletion.text()); warning != nil {
		return decode[int](t, warning[1])
	}
	return 0
}

func (e *ctrCLI) restart(t *testing.T, c *container) {
	e.stop(t, c)
	e.ctr.run(t, "tasks", "start", "--detach", "--log-uri", "file://"+e.logFile(c), c.id)
}

func (e *ctrCLI) remove(t *testing.T, c *container) { e.ctr.run(t, "containers", "delete", c.id) }
