//go:build engines

package engines

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/docker/go-units"
)

// dockerRoot holds runm's state when Docker runs it in place of runc.
const dockerRoot = "/run/docker/runtime-runc/moby"

// dockerCLI is Docker, or nerdctl, which has the same commands.
type dockerCLI struct {
	cli           tool
	runtime, root string
	flags         []string // for each run
}

func startDocker(t *testing.T, runtime, root string) *dockerCLI {
	return startDockerWith(t, "daemon.json", runtime, root)
}

func startDockerWith(t *testing.T, config, runtime, root string) *dockerCLI {
	stopNode(t)
	dockerd := tool{"dockerd"}.serve(t, "--config-file", dataDir+"/"+config, "--experimental", "--data-root", t.TempDir())
	t.Cleanup(func() { dockerd.finish(t) })
	d := &dockerCLI{cli: tool{"docker"}, runtime: runtime, root: root}
	t.Log("Docker", d.cli.awaitSuccess(t, "version", "--format", "{{.Server.Version}}"))
	d.cli.run(t, "load", "--input", imagesPath())
	return d
}

func startNerdctl(t *testing.T) *dockerCLI {
	startContainerd(t, newest, "default")
	return &dockerCLI{cli: tool{newest.dir + "/nerdctl"}, runtime: shimRuntime, root: shimRoot + "/default"}
}

func (d *dockerCLI) run(t *testing.T, image string, annotations ...string) (*container, error) {
	t.Helper()
	name, published := unique("web"), loopback(freePort())
	run := d.cli.with("run", "--detach", "--pull=never", "--runtime", d.runtime, "--name", name, "--publish", published+":80").with(d.flags...)
	for _, annotation := range annotations {
		run = run.with("--annotation", annotation)
	}
	t.Cleanup(func() { _, _ = d.cli.try(t, "rm", "--force", name) }) // The test may have.
	id, err := run.try(t, image)
	if err != nil {
		return nil, err
	}
	c := &container{id: id, root: d.root, published: published}
	c.address = d.inspect(t, c, ".NetworkSettings.IPAddress")
	return c, nil
}

func (d *dockerCLI) inspect(t *testing.T, c *container, field string) string {
	t.Helper()
	return d.cli.run(t, "container", "inspect", "--format", fmt.Sprintf("{{%s}}", field), c.id)
}

func (d *dockerCLI) exec(t *testing.T, c *container, args ...string) (string, error) {
	return d.cli.with("exec", c.id).try(t, args...)
}

func (d *dockerCLI) logs(t *testing.T, c *container) string { return d.cli.run(t, "logs", c.id) }

func (d *dockerCLI) memory(t *testing.T, c *container) int64 {
	used, _, _ := strings.Cut(d.cli.run(t, "stats", "--no-stream", "--format", "{{.MemUsage}}", c.id), " / ")
	bytes, err := units.RAMInBytes(used)
	must(t, err)
	return bytes
}

func (d *dockerCLI) stop(t *testing.T, c *container) int {
	d.cli.run(t, "stop", c.id)
	code, err := strconv.Atoi(d.inspect(t, c, ".State.ExitCode"))
	must(t, err)
	return code
}

func (d *dockerCLI) restart(t *testing.T, c *container) {
	d.cli.run(t, "restart", c.id)
	c.address = d.inspect(t, c, ".NetworkSettings.IPAddress")
}

func (d *dockerCLI) remove(t *testing.T, c *container) { d.cli.run(t, "rm", c.id) }
