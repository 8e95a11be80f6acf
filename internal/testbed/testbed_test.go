package testbed

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// messEnv makes the test binary a program that messes up a test bed of its own.
const messEnv = "TESTBED_TEST_MESS"

var cluster *Cluster

func TestMain(m *testing.M) {
	Enter()
	if os.Getenv(messEnv) != "" {
		makeAMess()
	}
	// These tests start no daemon, so any file will do for runm.
	check(os.WriteFile(filepath.Join(Scratch(), "runm"), nil, 0o644))
	var err error
	cluster, err = NewCluster(Scratch())
	check(err)
	m.Run()
}

// makeAMess leaves a mount, and a frozen process in a cgroup. It exits with 7 at
// the end of its input.
func makeAMess() {
	check(unix.Mount("tmpfs", Scratch(), "tmpfs", 0, ""))
	sleeper := exec.Command("sleep", "infinity")
	check(sleeper.Start())
	dir, control, frozen := filepath.Join(cgroupRoot, "freezer", "mess"), "freezer.state", "FROZEN"
	if _, err := os.Stat(filepath.Dir(dir)); err != nil {
		dir, control, frozen = filepath.Join(cgroupRoot, "mess"), "cgroup.freeze", "1"
	}
	check(os.Mkdir(dir, 0o755))
	check(writeControl(dir, "cgroup.procs", fmt.Sprint(sleeper.Process.Pid)))
	check(writeControl(dir, control, frozen))
	fmt.Println(Scratch())
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(7)
}

func TestEnterLeavesNothingBehind(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*Process) error
		code int
	}{
		"exit":      {(*Process).CloseStdin, 7},
		"interrupt": {func(p *Process) error { return p.Signal(unix.SIGINT) }, 128 + int(unix.SIGKILL)},
	} {
		t.Run(name, func(t *testing.T) {
			node := addNode(t)
			before, err := TakeSnapshot()
			must(t, err)
			cmd := self(stageEnv+"=", messEnv+"=1")
			p, err := node.Start(cmd)
			must(t, err)
			defer p.Close()
			scratch, err := p.ReadLine()
			must(t, err)
			held, err := before.Leftovers()
			must(t, err)
			if !slices.ContainsFunc(held, func(s string) bool { return strings.HasSuffix(s, filepath.Base(scratch)+"/mess") }) {
				t.Errorf("the program's cgroup is not under its test bed's: %q", held)
			}

			must(t, c.end(p))
			if code, err := p.Wait(); err != nil || code != c.code {
				t.Errorf("exit code %d, %v; want %d; stderr: %s", code, err, c.code, p.Stderr())
			}
			if left, err := before.Leftovers(); err != nil || len(left) > 0 {
				t.Errorf("left behind: %q, %v", left, err)
			}
			if _, err := os.Stat(scratch); !errors.Is(err, os.ErrNotExist) {
				t.Errorf("%s: %v; want it gone", scratch, err)
			}
		})
	}
}

func TestNodesTalkUnlessALinkIsCut(t *testing.T) {
	server, client := addNode(t), addNode(t)
	var listener net.Listener
	must(t, server.InNetwork(func() (err error) {
		listener, err = net.Listen("tcp", server.Addr)
		return err
	}))
	defer listener.Close()
	dial := func(limit time.Duration) error {
		return client.InNetwork(func() error {
			conn, err := net.DialTimeout("tcp", server.Addr, limit)
			if err == nil {
				err = conn.Close()
			}
			return err
		})
	}

	must(t, dial(Patience()))
	must(t, server.CutLink())
	if dial(200*time.Millisecond) == nil {
		t.Error("connected over a cut link")
	}
	must(t, server.MendLink())
	must(t, dial(Patience()))
}

func TestLeftoversSpareOnlyIdlePoolCgroups(t *testing.T) {
	own, err := ownCgroups()
	must(t, err)
	// Not a v1 cpuset, which takes no process until it is given CPUs.
	hierarchy := own[slices.IndexFunc(own, func(c cgroup) bool { return c.Controllers != "cpuset" })]
	p, err := addNode(t).Start(exec.Command("cat"))
	must(t, err)
	defer p.Close()
	before, err := TakeSnapshot()
	must(t, err)

	shell := filepath.Join(hierarchy.Mount, poolPrefix+"test", "shell")
	must(t, os.MkdirAll(shell, 0o755))
	if left, err := before.Leftovers(); err != nil || len(left) > 0 {
		t.Errorf("with an idle pool: %q, %v; want nothing", left, err)
	}
	must(t, writeControl(shell, "cgroup.procs", fmt.Sprint(p.Pid())))
	if left, err := before.Leftovers(); err != nil || !slices.Equal(left, []string{"cgroup " + shell}) {
		t.Errorf("with a process in the pool: %q, %v; want its cgroup", left, err)
	}
}

func addNode(t *testing.T) *Node {
	t.Helper()
	n, err := cluster.AddNode()
	must(t, err)
	t.Cleanup(func() { must(t, n.Close()) })
	return n
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
