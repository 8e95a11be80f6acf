package integration

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// RunAlone is Run with no daemon in sight, which always goes by libcontainer.
func (n *node) RunAlone(b *bundle) *container {
	n.t.Helper()
	id := newID()
	c := &container{n.Start("--node", n.t.TempDir(), "run", "--bundle", b.Dir, id), id}
	n.t.Cleanup(func() { n.Runm("delete", "--force", id) })
	return c
}

// runBothWays requires that a daemon changes nothing in what a run prints and returns.
func (n *node) runBothWays(b *bundle) (lean bool) {
	n.t.Helper()
	log := filepath.Join(n.t.TempDir(), "log")
	got := n.Runm("--debug", "--log", log, "run", "--bundle", b.Dir, newID())
	want := n.Runm("--node", n.t.TempDir(), "--debug", "--log", os.DevNull, "run", "--bundle", b.Dir, newID())
	// With --debug, libcontainer's init may complain of its log as it fails.
	said := func(r result) string {
		return strings.TrimPrefix(r.Stderr, "Failed to write to log: write logpipe: file already closed\n")
	}
	if got.Code != want.Code || got.Stdout != want.Stdout || said(got) != said(want) {
		n.t.Errorf("%q with a daemon: %+v\nand with none: %+v", b.Spec.Process.Args, got.Result, want.Result)
	}
	return strings.Contains(readFile(n.t, log), `"starting the lean way"`)
}

func TestLeanRunIsAsConfinedAsAnyRun(t *testing.T) {
	node := newNode(t)
	unbounded := func(s *specs.Spec) {
		caps := s.Process.Capabilities
		caps.Inheritable, caps.Ambient, caps.Effective = []string{"CAP_KILL"}, []string{"CAP_KILL"}, nil
	}
	for name, edits := range map[string][]func(*specs.Spec){
		"plain": nil, "Docker": {testbed.LikeDocker}, "nobody": {testbed.LikeDocker, asNobody}, "ambient": {asNobody, unbounded},
	} {
		b := pythonBundle(t, "probe.py").Edit(edits...)
		cold, lean := node.RunAlone(b), node.Run(b)
		compareProbes(t, name, cold.Ask(""), lean.Ask(""))
		probe := func(c *container) string {
			return node.Runm("exec", c.ID, "/usr/bin/python3", "/app/probe.py", "--once").OK()
		}
		compareProbes(t, "exec in "+name, probe(cold), probe(lean))
		if state := node.State(lean.ID); state.Status != specs.StateRunning || state.Fork != nil {
			t.Errorf("%s has the state %+v", name, state)
		}
		inherited := newBundle(t, "sh", "-c", `ls /proc/self/fd; cat /proc/1/environ; exec grep -E '^Sig(Blk|Ign)' /proc/1/status`)
		if !node.runBothWays(inherited.Edit(edits...)) {
			t.Errorf("%s did not go the lean way", name)
		}
	}
}

func TestLeanRunStartsAndFailsAsAnyRun(t *testing.T) {
	node := newNode(t)
	nothingLeft := snapshot(t, node)
	env := func(entries ...string) func(*specs.Spec) {
		return func(s *specs.Spec) { s.Process.Env = append(s.Process.Env, entries...) }
	}
	for _, c := range []struct {
		program string
		edit    func(*specs.Spec)
		lean    bool
	}{
		{"env", env("A=1", "B=2", "A=3", "HOME=/x", "HOME="), true},
		{"env", env("HOME=/x"), true},
		{"env", func(s *specs.Spec) { s.Process.User.UID = 1234 }, true},
		{"env", env("PATH=/missing:/etc:/usr/bin"), true},
		{"false", env(), true},
		{"pwd", func(s *specs.Spec) { s.Process.Cwd = "/bin" }, true},
		{"/etc/garbage", env(), true},
		{"env", env("broken"), false},
		{"env", func(s *specs.Spec) { s.Process.Args = append(s.Process.Args, "A=\x00") }, false},
		{"/etc/roots-own", func(s *specs.Spec) { s.Process.User.UID, s.Process.Capabilities = 1234, nil }, false},
		{"true", func(s *specs.Spec) { s.Process.User.UID, s.Process.Capabilities = 1234, nil }, true},
		{"true", func(s *specs.Spec) { s.Process.Capabilities.Ambient = []string{"CAP_CHOWN"} }, false},
		{"true", func(s *specs.Spec) { s.Process.Capabilities.Bounding = []string{"CAP_NEW"} }, false},
		{"missing", env(), false},
		{"/etc", env(), false},
		{"/etc/passwd", env(), false},
		{"pwd", func(s *specs.Spec) { s.Process.Cwd = "/proc/self/fd/3" }, false},
		{"true", func(s *specs.Spec) { s.Mounts = append(s.Mounts, testbed.ReadOnlyBind("/missing", "/tmp")) }, false},
	} {
		b := newBundle(t, c.program).Edit(c.edit)
		must(t, os.WriteFile(b.Root()+"/etc/garbage", []byte("no program"), 0o755))
		must(t, os.WriteFile(b.Root()+"/etc/roots-own", []byte("#!/bin/true\n"), 0o700))
		must(t, os.Mkdir(b.Root()+"/etc/env", 0o755))
		if lean := node.runBothWays(b); lean != c.lean {
			t.Errorf("%s, in %+v: the lean way was taken: %t", c.program, b.Spec.Process, lean)
		}
	}
	nothingLeft()
}

func TestRunKeepsTheDescriptorsThatItPreserves(t *testing.T) {
	node := newNode(t)
	file, err := os.Create(filepath.Join(t.TempDir(), "kept"))
	must(t, err)
	defer file.Close()
	b := newBundle(t, "readlink", "/proc/self/fd/3").LikeDocker()
	for range 8 {
		run := node.Command("run", "--preserve-fds", "1", "--bundle", b.Dir, newID())
		run.ExtraFiles, run.Env = []*os.File{file}, append(os.Environ(), "GOGC=1")
		if link, err := node.Output(run); err != nil || filepath.Base(link) != "kept" {
			t.Fatalf("the container's fd 3 is %q: %v", link, err)
		}
	}
}

func TestFailedLeanRunSparesACgroupThatWasThere(t *testing.T) {
	node, id := newNode(t), newID()
	dir := "/sys/fs/cgroup/" + id
	if !cgroups.IsCgroup2UnifiedMode() {
		dir = "/sys/fs/cgroup/pids/" + id
	}
	must(t, errors.Join(os.Mkdir(dir, 0o755), os.WriteFile(dir+"/pids.max", []byte("77"), 0)))
	b := pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) { s.Linux.CgroupsPath = "/" + id })
	// The lean way gives up at this link, late.
	must(t, errors.Join(os.Remove(b.Root()+"/etc/passwd"), os.Symlink("group", b.Root()+"/etc/passwd")))
	node.Warm(b)
	if limit := readFile(t, dir+"/pids.max"); limit != "77\n" {
		t.Errorf("its cgroup has the limit %q", limit)
	}
}

func TestRunDoesWithoutADaemonThatHangs(t *testing.T) {
	node := newNode(t)
	pid := node.DaemonPid()
	must(t, unix.Kill(pid, unix.SIGSTOP))
	defer func() { must(t, unix.Kill(pid, unix.SIGCONT)) }()
	node.Runm("run", "--bundle", newBundle(t, "true").Dir, newID()).OK()
}
