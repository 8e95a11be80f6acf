package install

import (
	"fmt"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

var cluster = sync.OnceValues(func() (*testbed.Cluster, error) { return testbed.NewCluster(byMake.path("bin")) })

// A host is a node that has only one installation.
type host struct {
	*testbed.Node
	installation
	t *testing.T
}

func newHost(t *testing.T, i installation) host {
	c, err := cluster()
	check(t, err)
	node, err := c.AddNode()
	check(t, err)
	t.Cleanup(func() { check(t, node.Close()) })
	return host{node, i, t}
}

func (h host) runm(args ...string) *exec.Cmd {
	cmd := exec.Command(h.path("bin/runm"), h.Command(args...).Args[1:]...)
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + h.path("bin")}
	return cmd
}

func (h host) start(cmd *exec.Cmd) *testbed.Process {
	h.t.Helper()
	p, err := h.Start(cmd)
	check(h.t, err)
	h.t.Cleanup(p.Close)
	return p
}

// runCounter runs a container, under a seccomp filter, that counts the lines it reads.
func (h host) runCounter(id string, flags ...string) *testbed.Process {
	h.t.Helper()
	script, err := os.ReadFile("testdata/counter.py")
	check(h.t, err)
	bundle, err := testbed.NewPythonBundle(script)
	check(h.t, err)
	check(h.t, bundle.Edit(testbed.LikeDocker))
	return h.start(h.runm(append([]string{"run", "--bundle", bundle.Dir, id}, flags...)...))
}

func (h host) count(counter *testbed.Process, want string) {
	h.t.Helper()
	check(h.t, counter.Send("next"))
	check(h.t, counter.Expect(want))
}

// forks checks that a child counts on from where its parent was prepared.
func (h host) forks() {
	h.t.Helper()
	parent := h.runCounter("parent")
	h.count(parent, "1")
	h.count(parent, "2")
	ref, err := h.Output(h.runm("checkpoint", "--remote-prepare", "parent"))
	check(h.t, err)
	h.count(parent, "3")

	child := h.runCounter("child", "--fork-from", ref)
	h.count(child, "3")
	for _, p := range []*testbed.Process{child, parent} {
		check(h.t, p.CloseStdin())
		check(h.t, p.Succeed())
	}
}

func TestInstalledRunmForks(t *testing.T) {
	for _, i := range []installation{byMake, byDeb, byRPM, byGo} {
		t.Run(i.name, func(t *testing.T) {
			for _, program := range programs {
				_, err := exec.LookPath(i.path("bin", program))
				check(t, err)
			}
			h := newHost(t, i)
			h.forks()

			pid, err := h.DaemonPid()
			check(t, err)
			if exe, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid)); exe != i.path("bin/mitosisd") {
				t.Errorf("the daemon is %q, not the installed one (%v)", exe, err)
			}
		})
	}
}
