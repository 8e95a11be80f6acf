package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/opencontainers/runtime-spec/specs-go/features"
)

// runSh starts a container whose init is sh, reading commands from stdin.
func runSh(t *testing.T, n *node, edits ...func(*specs.Spec)) *container {
	t.Helper()
	c := n.Run(newBundle(t, "sh").Edit(edits...))
	c.Send("echo up")
	c.Expect("up")
	return c
}

func sharePidNamespace(s *specs.Spec) {
	s.Linux.Namespaces = slices.DeleteFunc(s.Linux.Namespaces, func(ns specs.LinuxNamespace) bool {
		return ns.Type == specs.PIDNamespace
	})
}

func wantSame[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %#v, want %#v", what, got, want)
	}
}

func fileText(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return strings.TrimSpace(string(data))
}

func TestLifecycleCreateStartKillDelete(t *testing.T) {
	node := newBareNode(t)
	nothingLeft := snapshot(t, node)
	b := newBundle(t, "cat").Edit(func(s *specs.Spec) { s.Annotations = map[string]string{"colour": "a=b"} })
	pidFile := filepath.Join(b.Dir, "pid")

	c := node.Create(b, "--pid-file", pidFile)
	state := node.State(c.ID)
	wantSame(t, "status", state.Status, specs.StateCreated)
	wantSame(t, "bundle", state.Bundle, b.Dir)
	wantSame(t, "annotation", state.Annotations["colour"], "a=b")
	wantSame(t, "pid file", fileText(t, pidFile), strconv.Itoa(state.Pid))
	node.Runm("create", "-b", b.Dir, c.ID).Fails("container with given ID already exists")

	node.Runm("start", c.ID).OK()
	wantSame(t, "echo", c.Ask("hello"), "hello")
	wantSame(t, "status", node.State(c.ID).Status, specs.StateRunning)
	node.Runm("start", c.ID).Fails("cannot start an already running container")
	node.Runm("delete", c.ID).Fails("that is not stopped: running")
	node.Runm("kill", c.ID, "NOPE").Fails("unknown signal")

	node.Runm("kill", c.ID, "kill").OK()
	node.AwaitStatus(c.ID, specs.StateStopped)
	wantSame(t, "pid", node.State(c.ID).Pid, 0)
	node.Runm("kill", c.ID).Fails("container not running")
	node.Runm("kill", "--all", c.ID).OK()
	node.Runm("start", c.ID).Fails("cannot start a container that has stopped")
	node.Runm("exec", c.ID, "true").Fails("cannot exec in a stopped container")
	node.Runm("events", c.ID).Fails("is not running")

	node.Runm("delete", c.ID).OK()
	node.Runm("state", c.ID).Fails("container does not exist")
	node.Runm("delete", c.ID).Fails("container does not exist")
	node.Runm("delete", "--force", c.ID).OK()
	nothingLeft()
}

func TestLifecycleDeleteKills(t *testing.T) {
	node := newBareNode(t)
	nothingLeft := snapshot(t, node)

	node.Runm("delete", node.Create(newBundle(t, "cat")).ID).OK()

	running := runSh(t, node)
	node.Runm("delete", running.ID, "--force").OK()
	running.ExpectExit(128 + int(syscall.SIGKILL))

	paused := runSh(t, node)
	node.Runm("pause", paused.ID).OK()
	node.Runm("delete", "-f", paused.ID).OK()
	paused.ExpectExit(128 + int(syscall.SIGKILL))
	nothingLeft()
}

func TestLifecycleRunPassesStreamsAndStatus(t *testing.T) {
	node := newBareNode(t)
	nothingLeft := snapshot(t, node)
	r := node.Runm("run", newID(), "-b", newBundle(t, "sh", "-c", "seq 100000; echo oops >&2; exit 7").Dir)
	wantSame(t, "exit code", r.Code, 7)
	wantSame(t, "lines", strings.Count(r.Stdout, "\n"), 100000)
	wantSame(t, "stderr", r.Stderr, "oops\n")
	nothingLeft()
}

func TestLifecycleRunKeepAndDetach(t *testing.T) {
	node := newBareNode(t)
	kept := node.Run(newBundle(t, "true"), "--keep")
	kept.ExpectExit(0)
	wantSame(t, "status", node.State(kept.ID).Status, specs.StateStopped)

	detached := node.Run(newBundle(t, "cat"), "--detach")
	detached.ExpectExit(0)
	wantSame(t, "echo", detached.Ask("hello"), "hello")

	wantSame(t, "ids", node.Runm("list", "-q").OK(), strings.Join(slices.Sorted(slices.Values([]string{kept.ID, detached.ID})), "\n"))
	heading, _, _ := strings.Cut(node.Runm("list").OK(), "\n")
	wantSame(t, "heading", fmt.Sprint(strings.Fields(heading)), "[ID PID STATUS BUNDLE CREATED OWNER]")
	var listed []struct{ ID, Status, Owner string }
	node.Runm("list", "--format", "json").JSON(&listed)
	if want := (struct{ ID, Status, Owner string }{detached.ID, "running", "root"}); !slices.Contains(listed, want) {
		t.Fatalf("list has %v, want %v among them", listed, want)
	}
	node.Runm("list", "--format", "yaml").Fails("invalid format option")
}

func TestLifecycleRunForwardsSignals(t *testing.T) {
	c := runSh(t, newBareNode(t))
	c.Send("trap 'echo hup' HUP; trap 'exit 3' TERM; sleep 1000 & echo armed; while :; do wait; done")
	c.Expect("armed")
	must(t, c.Signal(syscall.SIGHUP))
	c.Expect("hup")
	must(t, c.Signal(syscall.SIGTERM))
	c.ExpectExit(3)
}

func TestLifecycleRunAdoptsOrphansAndEndsThem(t *testing.T) {
	node := newBareNode(t)
	nothingLeft := snapshot(t, node)
	c := runSh(t, node, sharePidNamespace)
	orphan := c.Ask("echo $(sleep 1000 >&2 & echo $!)")
	if status := fileText(t, "/proc/"+orphan+"/status"); !strings.Contains(status, fmt.Sprintf("PPid:\t%d\n", c.Pid())) {
		t.Fatalf("runm, process %d, did not adopt the orphan:\n%s", c.Pid(), status)
	}
	c.CloseStdin()
	c.ExpectExit(0)
	nothingLeft()
}

func TestLifecycleHooksRunInTheBundle(t *testing.T) {
	touch := func(name string) []specs.Hook {
		return []specs.Hook{{Path: "/usr/bin/touch", Args: []string{"touch", name}}}
	}
	b := newBundle(t, "true").Edit(func(s *specs.Spec) {
		s.Hooks = &specs.Hooks{CreateRuntime: touch("created"), Poststart: touch("started"), Poststop: touch("stopped")}
	})
	newBareNode(t).Run(b).ExpectExit(0)
	for _, name := range []string{"created", "started", "stopped"} {
		_, err := os.Stat(filepath.Join(b.Dir, name))
		must(t, err)
	}
}

func TestLifecycleFailedRunLeavesNothing(t *testing.T) {
	node := newBareNode(t)
	nothingLeft := snapshot(t, node)
	for _, c := range []struct {
		phrase string
		edit   func(*specs.Spec)
		flags  []string
	}{
		{phrase: "executable file not found", edit: func(s *specs.Spec) { s.Process.Args[0] = "missing" }},
		{phrase: "args must not be empty", edit: func(s *specs.Spec) { s.Process.Args = nil }},
		{phrase: "wrong rlimit value: X", edit: func(s *specs.Spec) { s.Process.Rlimits[0].Type = "X" }},
		{phrase: "error running createRuntime hook", edit: func(s *specs.Spec) {
			s.Hooks = &specs.Hooks{CreateRuntime: []specs.Hook{{Path: "/usr/bin/false"}}}
		}},
		{phrase: "without setting console socket", edit: func(s *specs.Spec) { s.Process.Terminal = true }, flags: []string{"-d"}},
		{phrase: "cannot use console socket", flags: []string{"--console-socket", "/missing"}},
		{phrase: "dial unix /missing", flags: []string{"--pidfd-socket", "/missing"}},
		{phrase: "open /missing/", flags: []string{"--pid-file", "/missing/pid"}},
		{phrase: "unable to stat preserved-fd 0", flags: []string{"--preserve-fds", "1"}},
		{phrase: "config.json not found", flags: []string{"--bundle", "/usr"}},
	} {
		b := newBundle(t, "sleep", "1000")
		if c.edit != nil {
			b.Edit(c.edit)
		}
		r := node.Runm(append([]string{"run", "--bundle", b.Dir, newID()}, c.flags...)...)
		r.Fails("run failed", c.phrase)
		wantSame(t, "exit code", r.Code, 1)
		nothingLeft()
	}
}

func TestLifecycleSpecRuns(t *testing.T) {
	node := newBareNode(t)
	b := newBundle(t, "true")
	node.Runm("spec", "--bundle", b.Dir).Fails("config.json exists")

	config := filepath.Join(b.Dir, "config.json")
	must(t, os.Remove(config))
	node.Runm("spec", "--bundle", b.Dir).OK()
	b.Spec = &specs.Spec{}
	must(t, json.Unmarshal([]byte(fileText(t, config)), b.Spec))
	b.Edit(func(s *specs.Spec) {
		s.Process.Terminal = false
		s.Mounts = append(s.Mounts, specs.Mount{Source: "/usr", Destination: "/usr", Options: []string{"rbind", "ro"}})
	})
	wantSame(t, "sum", node.Run(b).Ask("echo $((1 + 2))"), "3")
}

func TestLifecycleReportsErrorsAsEnginesExpect(t *testing.T) {
	node := newBareNode(t)
	log := filepath.Join(t.TempDir(), "log.json")
	node.Runm("--log", log, "--log-format", "json", "state", "help").Fails("container does not exist")
	var entry struct{ Level, Msg string }
	must(t, json.Unmarshal([]byte(fileText(t, log)), &entry))
	wantSame(t, "log entry", entry.Level+": "+entry.Msg, "error: container does not exist")

	node.Runm("state").Fails("requires exactly 1 argument")
	node.Runm("delete", "--force", "../x").Fails("invalid container ID format")
	wantSame(t, "exit code of an unknown command", node.Runm("frobnicate").Code, 3)
}

func TestLifecycleDescribesItself(t *testing.T) {
	node := newBareNode(t)
	if version := node.Runm("--version").OK(); !strings.HasPrefix(version, "runm version ") || !strings.Contains(version, "\nspec: "+specs.Version) {
		t.Fatalf("--version printed %q", version)
	}
	var f features.Features
	node.Runm("features").JSON(&f)
	if !slices.Contains(f.Linux.Namespaces, "pid") || !slices.Contains(f.PotentiallyUnsafeConfigAnnotations, "fork-from") {
		t.Fatalf("features lacks the pid namespace or the fork-from annotation: %+v", f)
	}
}
