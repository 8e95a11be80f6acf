package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func annotated(key, value string) func(*specs.Spec) {
	return func(s *specs.Spec) { s.Annotations = map[string]string{key: value} }
}

type forkAnswer struct {
	Token, Role, Ref, ID, Entropy, Error string
	Args, Env                            []string
}

func (c *container) ForkAnswer() (a forkAnswer) {
	c.t.Helper()
	must(c.t, json.Unmarshal([]byte(c.ReadLine()), &a))
	return a
}

func TestForkSocketAnswersTwice(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	parent := origin.Run(pythonBundle(t, "asker.py").LikeDocker().Edit(asNobody, annotated("fork-seed", "web")))
	first := parent.ForkAnswer()
	if first.Role != "parent" {
		t.Fatalf("the parent heard %+v", first)
	}

	own := newBundle(t, "other", "args").Edit(func(s *specs.Spec) { s.Process.Env = []string{"A=1"} })
	here, there := origin.Fork("web", own), target.Fork(first.Ref, own)
	var entropy []string
	for _, child := range []*container{here, there} {
		a := child.ForkAnswer()
		if a.Role != "child" || a.Token != first.Token || a.ID != child.ID || a.Ref != "" ||
			!slices.Equal(a.Args, []string{"other", "args"}) || !slices.Equal(a.Env, []string{"A=1"}) {
			t.Errorf("the child heard %+v", a)
		}
		entropy = append(entropy, a.Entropy)
	}
	if len(entropy[0]) < 32 || entropy[0] == entropy[1] {
		t.Errorf("the children's entropy is %q", entropy)
	}

	parent.Finish()
	eventually(t, func() error {
		if left, _ := os.ReadDir(filepath.Join(origin.Dir, "sockets")); len(left) > 0 {
			return fmt.Errorf("the node still has the fork sockets %v", left)
		}
		return nil
	})
}

func TestForkAutoStartsColdOnlyOnce(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "asker.py").Edit(annotated("fork-auto", "web"))
	cold := node.Run(b)
	first := cold.ForkAnswer()
	if first.Role != "parent" || !strings.Contains(cold.Stderr(), "starts cold") {
		t.Fatalf("the first heard %+v, and logged %q", first, cold.Stderr())
	}
	if second := node.Run(b).ForkAnswer(); second.Role != "child" || second.Token != first.Token {
		t.Errorf("the second heard %+v", second)
	}

	// Neither may fork from the name, nor take it.
	image := pythonBundle(t, "asker.py").Edit(annotated("fork-auto", "web"))
	for _, other := range []*bundle{image, b.Edit(func(s *specs.Spec) { s.Process.Args = append(s.Process.Args, "more") })} {
		c := node.Run(other)
		const why = "another image or command"
		if a := c.ForkAnswer(); a.Token == first.Token || !strings.Contains(a.Error, why) || !strings.Contains(c.Stderr(), why) {
			t.Errorf("another heard %+v, and logged %q", a, c.Stderr())
		}
	}
}

func TestEnginesCheckpointPreparesAnAnnotatedContainer(t *testing.T) {
	node, b := newNode(t), heapBundle(t, 4).Edit(annotated("fork-seed", "web"))
	parent := node.Warm(b)
	node.Runm("pause", parent.ID).OK()
	if out := node.Runm("checkpoint", "--leave-running", "--image-path", t.TempDir(), parent.ID).OK(); out != "" {
		t.Errorf("it printed %q", out)
	}
	node.AwaitStatus(parent.ID, "paused")
	node.Runm("resume", parent.ID).OK()
	parent.Do("fill 2")
	node.Fork("web", heapBundle(t, 4)).Do("check 1")

	node.Runm("checkpoint", "--image-path", t.TempDir(), parent.ID).OK()
	parent.ExpectExit(137)
	node.Fork("web", heapBundle(t, 4)).Do("check 2")
}

func TestAnnotationThatCannotBeHonouredFailsTheContainer(t *testing.T) {
	node := newNode(t)
	for cause, edit := range map[string]func(*specs.Spec){"no such name": annotated("fork-from", "web"), "take a name": annotated("fork-seed", "a/b")} {
		node.Runm("run", "--bundle", newBundle(t, "true").Edit(edit).Dir, newID()).Fails(cause)
	}
}

func TestContainerKeepsOnlyItsNewestSeeds(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py").Edit(annotated("fork-seed", "web")))
	parent.Evaluates(`ask := lambda line: (s := socket.socket(socket.AF_UNIX), s.connect(os.environ["RUNM_FORK_SOCKET"]), s.send(line), s.recv(999))[3]`)
	parent.Answers(`b"takes one line" in ask(b"hello\n")`, "True")
	parent.Answers(`all(b"parent" in ask(b'{"op":"prepare"}\n') for _ in range(6))`, "True")
	if seeds := node.Seeds(); len(seeds) != 4 {
		t.Errorf("the node has %+v", seeds)
	}
}

func TestChosenRootIsNotLeftForAnEnginesContainer(t *testing.T) {
	const engine, id = "/run/docker/runtime-runc/moby", "db7f3a0123456789"
	node := newNode(t)
	parent := node.Start("--root", engine, "run", "--bundle", heapBundle(t, 1).Dir, id)
	parent.Expect("ready")
	node.Runm("checkpoint", "--remote-prepare", "db").Fails("does not exist")
	node.Prepare(id[:12])
	parent.CloseStdin()
	parent.ExpectExit(0)
}
