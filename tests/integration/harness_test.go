package integration

import (
	"slices"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

func TestHarnessSeesWhatAContainerHolds(t *testing.T) {
	node := newBareNode(t)
	nothingLeft := snapshot(t, node)
	before, err := testbed.TakeSnapshot(node.Node)
	must(t, err)

	c := node.Run(newBundle(t, "cat"))
	c.Send("hello")
	c.Expect("hello")

	held, err := before.Leftovers()
	must(t, err)
	for _, kind := range []string{"process", "cgroup", "container " + c.ID} {
		if !slices.ContainsFunc(held, func(s string) bool { return strings.HasPrefix(s, kind) }) {
			t.Errorf("no %s among %q", kind, held)
		}
	}

	c.CloseStdin()
	c.ExpectExit(0)
	nothingLeft()
}

func TestHarnessBundleLikeDockerRunsNumPyConfined(t *testing.T) {
	c := newBareNode(t).Run(pythonBundle(t, "confined.py").LikeDocker())
	c.Expect("determinant 6")
	c.Expect("unshare EPERM")
	c.ExpectExit(0)
}
