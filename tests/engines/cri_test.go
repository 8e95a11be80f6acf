//go:build engines

package engines

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// criCLI is containerd's CRI under crictl, which asks for what a kubelet would.
type criCLI struct {
	crictl    tool
	handler   string // for the next pod
	namespace string // Kubernetes's, for the next pod
	pods      map[*container]*pod
}

// A pod has one container, named app.
type pod struct {
	id, config, image string
	attempts          int
}

func startCRI(t *testing.T, r release) *criCLI {
	startContainerd(t, r, "k8s.io")
	const endpoint = "unix:///run/containerd/containerd.sock"
	e := &criCLI{
		crictl:    tool{newest.dir + "/crictl", "--runtime-endpoint", endpoint, "--image-endpoint", endpoint, "--timeout", "1m"},
		handler:   "runm",
		namespace: "shop",
		pods:      map[*container]*pod{},
	}
	// The CRI learns of imported images by events.
	for _, image := range []string{webImage, otherImage, pauseImage} {
		e.crictl.awaitSuccess(t, "inspecti", image)
	}
	return e
}

// confinement is the runtime's default seccomp profile, and a pid namespace for
// each container.
var confinement = object{"seccomp": object{"profile_type": 0}, "namespace_options": object{"pid": 1}}

func (e *criCLI) run(t *testing.T, image string, annotations ...string) (*container, error) {
	name, port := unique("web"), freePort()
	byKey := object{}
	for _, annotation := range annotations {
		key, value, _ := strings.Cut(annotation, "=")
		byKey[key] = value
	}
	p := &pod{image: image, config: writeConfig(t, object{
		"metadata":      object{"name": name, "namespace": e.namespace, "uid": name},
		"hostname":      name,
		"annotations":   byKey,
		"log_directory": t.TempDir(),
		"port_mappings": []object{{"container_port": 80, "host_port": port}},
		"linux":         object{"cgroup_parent": "/kubepods/" + name, "security_context": confinement},
	})}
	p.id = e.crictl.run(t, "runp", "--runtime", e.handler, p.config)
	t.Cleanup(func() { e.crictl.run(t, "rmp", "--force", p.id) })

	c := &container{root: shimRoot + "/k8s.io", published: loopback(port)}
	c.address = e.query(t, "inspectp", p.id, ".status.network.ip")
	e.pods[c] = p
	return c, e.startAttempt(t, c)
}

func (e *criCLI) startAttempt(t *testing.T, c *container) error {
	p := e.pods[c]
	config := writeConfig(t, object{
		"metadata": object{"name": "app", "attempt": p.attempts},
		"image":    object{"image": p.image},
		"log_path": unique("log"),
		"linux":    object{"security_context": confinement},
	})
	p.attempts++
	c.id = e.crictl.run(t, "create", "--no-pull", p.id, config, p.config)
	_, err := e.crictl.try(t, "start", c.id)
	return err
}

func writeConfig(t *testing.T, config object) string {
	path := filepath.Join(t.TempDir(), "config.json")
	must(t, os.WriteFile(path, encode(config), 0o644))
	return path
}

func (e *criCLI) query(t *testing.T, verb, id, field string) string {
	return e.crictl.run(t, verb, "--output", "go-template", "--template", "{{"+field+"}}", id)
}

func (e *criCLI) exec(t *testing.T, c *container, args ...string) (string, error) {
	return e.crictl.with("exec", c.id).try(t, args...)
}

func (e *criCLI) logs(t *testing.T, c *container) string { return e.crictl.run(t, "logs", c.id) }

func (e *criCLI) memory(t *testing.T, c *container) int64 {
	report := decode[struct {
		Stats []struct {
			Memory struct {
				UsageBytes struct {
					Value int64 `json:",string"`
				}
			}
		}
	}](t, e.crictl.run(t, "stats", "--output", "json", c.id))
	if len(report.Stats) != 1 {
		t.Fatalf("statistics of %d containers, want one", len(report.Stats))
	}
	return report.Stats[0].Memory.UsageBytes.Value
}

func (e *criCLI) stop(t *testing.T, c *container) int {
	e.crictl.run(t, "stop", "--timeout", "60", c.id)
	return decode[int](t, e.query(t, "inspect", c.id, ".status.exitCode"))
}

// restart replaces the container in its pod, as a kubelet does.
func (e *criCLI) restart(t *testing.T, c *container) {
	e.stop(t, c)
	e.remove(t, c)
	must(t, e.startAttempt(t, c))
}

func (e *criCLI) remove(t *testing.T, c *container) { e.crictl.run(t, "rm", c.id) }
