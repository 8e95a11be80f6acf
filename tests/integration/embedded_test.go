package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

// Embed runs the node in a program that imports libmitosis/daemon.
func (n *node) Embed() *process {
	n.t.Helper()
	cmd := exec.Command(filepath.Join(appDir(testbed.Scratch()), "embedded"), n.Dir)
	cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(n.Command().Path))
	started, err := n.Node.Start(cmd)
	must(n.t, err)
	n.t.Cleanup(started.Close)
	p := &process{started, n.t}
	p.Expect("ready")
	return p
}

func TestEmbeddedNodeForksUntilItIsEnded(t *testing.T) {
	node := newBareNode(t)
	lean := pythonBundle(t, "holder.py").LikeDocker()
	other := pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) {
		s.Linux.Namespaces = append(s.Linux.Namespaces, specs.LinuxNamespace{Type: specs.TimeNamespace})
	})
	for _, end := range []func(*process){(*process).CloseStdin, func(*process) { node.Runm("daemon", "--stop").OK() }} {
		program, parent := node.Embed(), node.Warm(lean)
		parent.Answers("(x := 42)", "42")
		ref := node.Prepare(parent.ID)
		node.Runm("daemon", "--restart").Fails("part of another program")

		var children []*call
		for way, b := range map[string]*bundle{"lean": lean, "libcontainer": other} {
			child := node.Call(ref, b)
			child.Answers("x", "42")
			if f := node.State(child.ID).Fork; f.Way != way || len(f.Pooled) > 0 {
				t.Errorf("a child for the %s way was made as %+v", way, f)
			}
			children = append(children, child)
		}

		end(program)
		program.Expect("returned")
		program.ExpectExit(0)
		for _, child := range children {
			if status, _ := child.Wait(); status == 0 {
				t.Error("a child has outlived its node")
			}
		}
		parent.Answers("x", "42")
	}
}

func TestDaemonTakesOverFromAnEmbeddedNode(t *testing.T) {
	node, b := newBareNode(t), pythonBundle(t, "holder.py")
	program, parent := node.Embed(), node.Warm(b)
	parent.Ask("len(x := bytes(range(256)) * 100000)")
	ref := node.Prepare(parent.ID)
	node.AwaitDrained(ref)
	child := node.Fork(ref, b)
	child.Answers("1", "1")

	must(t, program.Signal(os.Kill))
	child.Answers("sum(x)", "3264000000")
	node.Fork(ref, b).Answers("sum(x)", "3264000000")
}
