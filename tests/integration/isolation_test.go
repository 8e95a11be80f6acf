package integration

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// goes is an edit that sends a bundle's children the given way. The personality
// changes nothing, but the lean way does not know it.
func goes(way string) func(*specs.Spec) {
	return func(s *specs.Spec) {
		if way == "libcontainer" {
			s.Linux.Personality = &specs.LinuxPersonality{Domain: specs.PerLinux}
		}
	}
}

func withCaps(names ...string) func(*specs.Spec) {
	return func(s *specs.Spec) {
		s.Process.Capabilities = &specs.LinuxCapabilities{Bounding: names, Effective: names, Permitted: names}
	}
}

func asNobody(s *specs.Spec) {
	s.Process.User = specs.User{UID: 65534, GID: 65534, AdditionalGids: []uint32{20, 5}}
	s.Process.NoNewPrivileges = false
}

func inUserNamespace(s *specs.Spec) {
	s.Linux.Namespaces = append(s.Linux.Namespaces, specs.LinuxNamespace{Type: specs.UserNamespace})
	s.Linux.UIDMappings = []specs.LinuxIDMapping{{HostID: 100000, Size: 65536}}
	s.Linux.GIDMappings, s.Linux.Sysctl = s.Linux.UIDMappings, nil
}

func compareProbes(t *testing.T, what, cold, forked string) {
	t.Helper()
	var want, got map[string]any
	if json.Unmarshal([]byte(cold), &want) != nil || json.Unmarshal([]byte(forked), &got) != nil || len(want) < 5 {
		t.Fatalf("%s: the probes printed\n%s\n%s", what, cold, forked)
	}
	for key := range want {
		if key != "namespaces" && !reflect.DeepEqual(got[key], want[key]) {
			t.Errorf("%s, %s:\n  cold %v\n child %v", what, key, want[key], got[key])
		}
	}
}

// The parent has more rights than any of the children's bundles.
func TestChildIsAsConfinedAsAColdStart(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	parent := origin.Run(pythonBundle(t, "probe.py").Edit(withCaps("CAP_SYS_ADMIN", "CAP_NET_ADMIN", "CAP_DAC_OVERRIDE", "CAP_KILL")))
	parent.Ask("")
	ref := origin.Prepare(parent.ID)

	bundles := map[string]func() *bundle{
		"plain":  func() *bundle { return pythonBundle(t, "probe.py") },
		"Docker": func() *bundle { return pythonBundle(t, "probe.py").LikeDocker() },
		"nobody": func() *bundle { return pythonBundle(t, "probe.py").LikeDocker().Edit(asNobody) },
	}
	compare := func(name, way string, b *bundle) {
		cold, child := target.RunAlone(b), target.Fork(ref, b)
		compareProbes(t, name+" by "+way, cold.Ask(""), child.Ask(""))
		if got := target.State(child.ID).Fork.Way; got != way {
			t.Errorf("%s went the %s way, not the %s way", name, got, way)
		}
		probe := func(c *container) string {
			return target.Runm("exec", c.ID, "/usr/bin/python3", "/app/probe.py", "--once").OK()
		}
		compareProbes(t, "exec in "+name+" by "+way, probe(cold), probe(child))
		cold.Finish()
		child.Finish()
	}
	for name, newBundle := range bundles {
		for _, way := range []string{"lean", "libcontainer"} {
			compare(name, way, newBundle().Edit(goes(way)))
		}
	}
	compare("a user namespace", "libcontainer", bundles["nobody"]().Edit(inUserNamespace))
}

func TestConfinedParentsFork(t *testing.T) {
	node := newNode(t)
	for _, edit := range []func(*specs.Spec){asNobody, inUserNamespace} {
		b := heapBundle(t, 4).LikeDocker().Edit(edit)
		child := node.Fork(node.Prepare(node.Warm(b).ID), b)
		child.Do("fork 1", "fill 2")
		node.Fork(node.Prepare(child.ID), b).Do("check 2")
	}
}

func TestThreadThatDroppedRootStaysDropped(t *testing.T) {
	const who = `os.getresuid(), os.getgroups(), [l.split()[1].lstrip("0") for l in open("/proc/self/status") if l.startswith("CapPrm")]`
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	parent := node.Warm(b)
	parent.Ask("os.setgroups([7]), os.setresuid(33, 33, 33), resource.setrlimit(resource.RLIMIT_NOFILE, (100, 200))")
	parent.Ask("resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)), os.set_blocking(2, False)")
	ref := node.Prepare(parent.ID)

	child := node.Fork(ref, b)
	child.Answers(who, "((33, 33, 33), [7], [''])")
	child.Answers("resource.getrlimit(resource.RLIMIT_NOFILE)", "(100, 200)")
	child.Answers("resource.getrlimit(resource.RLIMIT_FSIZE), os.get_blocking(2)", "((4096, 4096), False)")
	// This bundle's process could not have become that user.
	node.Fork(ref, pythonBundle(t, "holder.py").Edit(asNobody, withCaps())).Answers(who, "((65534, 65534, 65534), [5, 20], [''])")
}

func TestChildCannotReachTheStore(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py").LikeDocker()
	child := node.Fork(node.Prepare(node.Warm(b).ID), b)
	child.Answers(`sorted(os.listdir("/proc/self/fd"))`, "['0', '1', '2', '3']")
	child.Answers(`bool(stores := ["-".join(a.lstrip("0") for a in l.split()[0].split("-")) for l in open("/proc/self/maps") if "runm-store" in l or "/mitosis" in l])`, "True")
	child.Answers(`{(libc.open(b"/proc/self/map_files/" + s.encode(), os.O_RDONLY), ctypes.get_errno()) for s in stores}`, "{(-1, 1)}")
}

func TestChildRunsItsHooksBothWays(t *testing.T) {
	node := newNode(t)
	ref := node.Prepare(node.Warm(heapBundle(t, 1)).ID)
	for _, way := range []string{"lean", "libcontainer"} {
		logs := make(map[bool]string)
		for _, forked := range []bool{false, true} {
			dir, data := volume(t, nil)
			note := func(dir, name string) []specs.Hook {
				script := fmt.Sprintf(`echo %s $(grep -o '"status":"[a-z]*"') >>%s/log`, name, dir)
				return []specs.Hook{{Path: "/bin/sh", Args: []string{"sh", "-c", script}, Env: []string{"PATH=/usr/bin"}}}
			}
			b := heapBundle(t, 1).Edit(data, goes(way), func(s *specs.Spec) {
				s.Hooks = &specs.Hooks{
					CreateRuntime: note(dir, "createRuntime"), CreateContainer: note(dir, "createContainer"),
					StartContainer: note("/data", "startContainer"), Poststart: note(dir, "poststart"), Poststop: note(dir, "poststop"),
				}
			})
			args := []string{"run", "--bundle", b.Dir, newID()}
			if forked {
				args = append(args, "--fork-from", ref)
			}
			node.Runm(args...).OK()
			logs[forked] = readFile(t, filepath.Join(dir, "log"))
		}
		if logs[true] != logs[false] || logs[true] == "" {
			t.Errorf("by %s, a child's hooks logged\n%s\nand a cold start's\n%s", way, logs[true], logs[false])
		}
	}
}
