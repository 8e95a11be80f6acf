package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

// usePeers puts the CRIU and runc of scripts/fetch-peers first in $PATH.
func usePeers(t *testing.T) {
	t.Helper()
	if runtime.GOARCH != "amd64" { // That guest has its own CRIU.
		return
	}
	dir, err := filepath.Abs("../../.cache/peers/bin")
	must(t, err)
	if _, err := os.Stat(filepath.Join(dir, "criu")); err != nil {
		t.Fatalf("%v: run scripts/fetch-peers .cache/peers", err)
	}
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
}

// runWithSecret starts a shell whose $secret is 42, and is only in its memory.
func runWithSecret(t *testing.T, n *node) (*container, *bundle) {
	t.Helper()
	b := newBundle(t, "sh").Edit(testbed.ForCRIU)
	c := n.Run(b)
	wantSame(t, "answer", c.Ask("secret=42; echo set"), "set")
	return c, b
}

func restore(t *testing.T, n *node, b *bundle, id string, flags ...string) *process {
	t.Helper()
	t.Cleanup(func() { n.Runm("delete", "--force", id) })
	return n.Start(append([]string{"restore", "--bundle", b.Dir, id}, flags...)...)
}

func TestCRIURestoresWhatItCheckpointed(t *testing.T) {
	usePeers(t)
	for _, paused := range []bool{false, true} {
		t.Run("paused="+strconv.FormatBool(paused), func(t *testing.T) {
			node := newBareNode(t)
			nothingLeft := snapshot(t, node)
			c, b := runWithSecret(t, node)
			images, pidFile := filepath.Join(t.TempDir(), "new", "images"), filepath.Join(b.Dir, "pid")
			if paused { // As containerd does.
				node.Runm("pause", c.ID).OK()
			}

			node.Runm("checkpoint", "--image-path", images, c.ID).OK()
			node.Runm("state", c.ID).Fails("does not exist")
			c.ExpectExit(137)

			restored := restore(t, node, b, c.ID, "--image-path", images, "--pid-file", pidFile)
			wantSame(t, "secret", restored.Ask("echo $secret"), "42")
			node.AwaitStatus(c.ID, specs.StateRunning)
			wantSame(t, "exec's output", node.Runm("exec", c.ID, "echo", "in").OK(), "in")
			restored.Send("exit 7")
			restored.ExpectExit(7)
			if pid, err := strconv.Atoi(fileText(t, pidFile)); err != nil || pid <= 1 {
				t.Errorf("the pid file holds %d, %v", pid, err)
			}
			nothingLeft()
		})
	}
}

func TestCRIUCanLeaveTheContainerRunning(t *testing.T) {
	usePeers(t)
	node := newBareNode(t)
	c, b := runWithSecret(t, node)
	images := t.TempDir()

	node.Runm("checkpoint", "--leave-running", "--image-path", images, c.ID).OK()
	wantSame(t, "later secret", c.Ask("secret=43; echo $secret"), "43")
	c.CloseStdin()
	c.ExpectExit(0)

	wantSame(t, "saved secret", restore(t, node, b, c.ID, "--image-path", images).Ask("echo $secret"), "42")
}

func TestCRIUFailuresLeaveTheContainerAlone(t *testing.T) {
	usePeers(t)
	node := newBareNode(t)
	c, b := runWithSecret(t, node)
	images := t.TempDir()

	for phrase, flags := range map[string][]string{
		"must be relative":              {"--parent-path", images},
		"invalid --parent-path":         {"--parent-path", "../missing"},
		"use ADDRESS:PORT":              {"--page-server", "localhost"},
		"invalid manage-cgroups-mode":   {"--manage-cgroups-mode", "hard"},
		"is not supported":              {"--empty-ns", "pid"},
		"--name needs --remote-prepare": {"--name", "warm"},
		"--image-path is for CRIU":      {"--remote-prepare"},
	} {
		node.Runm(append([]string{"checkpoint", "--image-path", images, c.ID}, flags...)...).Fails(phrase)
	}
	node.Runm("restore", "--bundle", b.Dir, "--image-path", images, c.ID).Fails("already exists")
	wantSame(t, "secret", c.Ask("echo $secret"), "42")

	id := newID()
	node.Runm("restore", "--bundle", b.Dir, "--image-path", images, id).Fails("descriptors.json")
	node.Runm("state", id).Fails("does not exist")

	created := node.Create(b)
	node.Runm("checkpoint", "--image-path", images, created.ID).Fails("cannot be checkpointed in created state")
}

func TestCRIUTakesAParentButNoChild(t *testing.T) {
	usePeers(t)
	node := newNode(t)
	parent, b := runWithSecret(t, node)
	ref := node.Prepare(parent.ID)
	node.Runm("checkpoint", "--image-path", t.TempDir(), parent.ID).OK()

	child := node.Fork(ref, b)
	wantSame(t, "secret", child.Ask("echo $secret"), "42")
	node.Runm("checkpoint", "--image-path", t.TempDir(), child.ID).Fails(child.ID, "it is a child", "--remote-prepare")
	wantSame(t, "secret", child.Ask("echo $secret"), "42")
}

// An operator swaps the binary under running containers, and may swap it back.
func TestCRIUImagesAndContainersPassBetweenRuncAndRunm(t *testing.T) {
	usePeers(t)
	node := newBareNode(t)
	nothingLeft := snapshot(t, node)
	runc := func(args ...string) *process {
		p, err := node.Node.Start(exec.Command("runc", append([]string{"--root", node.Root}, args...)...))
		must(t, err)
		t.Cleanup(p.Close)
		return &process{p, t}
	}
	b, id := newBundle(t, "sh").Edit(testbed.ForCRIU), newID()
	t.Cleanup(func() { node.Runm("delete", "--force", id) })
	t.Chdir(t.TempDir())

	first := runc("run", "--bundle", b.Dir, id)
	wantSame(t, "answer", first.Ask("secret=42; echo set"), "set")
	node.Runm("pause", id).OK()
	node.Runm("resume", id).OK()
	wantSame(t, "exec's output", node.Runm("exec", id, "echo", "in").OK(), "in")
	node.Runm("checkpoint", id).OK()
	first.Wait()

	// The default image path is in the caller's directory.
	second := runc("restore", "--bundle", b.Dir, id)
	wantSame(t, "secret", second.Ask("echo $secret; secret=43; echo set"), "42")
	second.Expect("set")
	runc("checkpoint", "--image-path", filepath.Join(b.Dir, "images"), id).ExpectExit(0)
	second.Wait()

	// A relative one is in the bundle.
	for _, start := range []func(...string) *process{runc, node.Start} {
		p := start("restore", "--bundle", b.Dir, "--image-path", "images", id)
		wantSame(t, "secret", p.Ask("echo $secret"), "43")
		p.CloseStdin()
		p.ExpectExit(0)
	}
	nothingLeft()
}
