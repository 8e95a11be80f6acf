package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

const needsAMD64 = "forks need x86-64: on arm64"

func TestArm64SaysThatItCannotFork(t *testing.T) {
	node, b := newBareNode(t), newBundle(t, "sh")
	parent := runSh(t, node)
	nothingLeft := snapshot(t, node)
	file := filepath.Join(t.TempDir(), "seed")
	must(t, os.WriteFile(file, nil, 0o600))

	for _, args := range [][]string{
		{"check"}, {"daemon"}, {"daemon", "--stop"},
		{"checkpoint", "--remote-prepare", parent.ID}, {"checkpoint", "--remote-prepare", "--dry-run", parent.ID},
		{"create", "--bundle", b.Dir, "--fork-from", "web", newID()}, {"run", "--bundle", b.Dir, "--fork-from", "web", newID()},
		{"fork", "web"}, {"spec", "--bundle", t.TempDir(), "--fork-from", "web"},
		{"seed", "list"}, {"seed", "inspect", "web"}, {"seed", "renew", "web"}, {"seed", "reclaim", "web"},
		{"seed", "export", "web", file + ".new"}, {"seed", "import", file},
		{"node", "list"}, {"node", "drain"},
	} {
		node.Runm(args...).Fails(needsAMD64)
	}
	for _, key := range []string{"fork-from", "fork-seed"} {
		b.Edit(func(s *specs.Spec) { s.Annotations = map[string]string{key: "web"} })
		node.Runm("run", "--bundle", b.Dir, newID()).Fails(needsAMD64)
	}
	if out, err := exec.Command(filepath.Join(binDir(testbed.Scratch()), "mitosisd")).CombinedOutput(); err == nil || !strings.Contains(string(out), needsAMD64) {
		t.Errorf("mitosisd: %v: %s", err, out)
	}
	wantSame(t, "the parent's answer", parent.Ask("echo on"), "on")
	nothingLeft()
}

// One pod's annotations must do for a fleet of both architectures.
func TestArm64StartsForkAutoColdAndConfined(t *testing.T) {
	c := runSh(t, newBareNode(t), func(s *specs.Spec) {
		s.Annotations = map[string]string{"fork-auto": "web"}
		s.Linux.Seccomp = &specs.LinuxSeccomp{
			DefaultAction: specs.ActAllow,
			Syscalls:      []specs.LinuxSyscall{{Names: []string{"mkdirat"}, Action: specs.ActErrno}},
		}
	})
	if answer := c.Ask("mkdir /tmp/new 2>&1; echo"); !strings.Contains(answer, "Operation not permitted") {
		t.Errorf("mkdir said %q", answer)
	}
	if log := c.Stderr(); !strings.Contains(log, "starts cold") || !strings.Contains(log, needsAMD64) {
		t.Errorf("it logged %q", log)
	}
}
