package integration

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

func TestForkRunsManyChildrenAtOnce(t *testing.T) {
	origin, target, b := newNode(t), newNode(t), heapBundle(t, 8)
	parent := origin.Warm(b)
	ref := origin.Prepare(parent.ID)
	origin.AwaitDrained(ref)
	nothingLeft := snapshot(t, origin, target)

	// The parent's configuration is the one that it started with.
	must(t, os.Rename(filepath.Join(b.Dir, "config.json"), filepath.Join(b.Dir, "moved")))
	local := origin.Runm("fork", "--count", "10", "--parallel", "3", origin.Prepare(parent.ID)).OK()
	remote := target.Runm("fork", "--count", "30", "--bundle", heapBundle(t, 8).Dir, ref).OK()
	if want := strings.Repeat("pid 1 is right\n", 40); local+"\n"+remote+"\n" != want {
		t.Errorf("the children said:\n%s\n%s", local, remote)
	}
	nothingLeft()
}

// afterEOF returns a seed of a Python program that evaluates code, and then
// exits, when its stdin ends.
func afterEOF(n *node, b *bundle, code string) string {
	n.t.Helper()
	parent := n.Warm(b)
	parent.Answers(fmt.Sprintf(`bool(__import__("atexit").register(lambda: %s))`, code), "True")
	return n.Prepare(parent.ID)
}

func TestForkedChildrenShareNoRootNamespaceOrCgroup(t *testing.T) {
	for _, way := range []string{"lean", "libcontainer"} {
		t.Run(way, func(t *testing.T) {
			node, b := newNode(t), pythonBundle(t, "holder.py").Edit(func(s *specs.Spec) { s.Root.Readonly = false }, goes(way))
			ref := afterEOF(node, b, `(open("/mine", "x"), os.write(1, repr([os.readlink("/proc/self/ns/" + n) for n in ("net", "ipc", "uts", "pid", "mnt")] + [open("/proc/self/cgroup").read()]).encode() + b"\n"), time.sleep(1000))`)
			node.AwaitDrained(ref)
			nothingLeft := snapshot(t, node)

			const count = 4
			fork := node.Start("fork", "--count", fmt.Sprint(count), ref)
			var parts []string
			for range count {
				parts = append(parts, strings.Split(fork.ReadLine(), ", ")...)
			}
			slices.Sort(parts)
			if distinct := len(slices.Compact(parts)); distinct != 6*count {
				t.Errorf("%d children have %d distinct namespaces and cgroups", count, distinct)
			}
			if _, err := os.Stat(filepath.Join(b.Root(), "mine")); err == nil {
				t.Error("a child wrote to the bundle's root")
			}
			if list := node.Runm("list", "-f", "json").OK(); strings.Count(list, `"way":"`+way+`"`) != count {
				t.Errorf("list shows %s", list)
			}

			must(t, fork.Signal(unix.SIGKILL))
			fork.Wait()
			nothingLeft()
		})
	}
}

func TestForkKeepsToItsParallelismAndReportsFailure(t *testing.T) {
	dir, data := volume(t, nil)
	node := newNode(t)
	ref := afterEOF(node, pythonBundle(t, "holder.py").Edit(data),
		`(os.mkdir("/data/turn"), time.sleep(0.02), open("/data/log", "a", 1).write("ran\n"), os.rmdir("/data/turn"), os._exit(7))`)
	r := node.Runm("fork", "--count", "5", "--parallel", "1", ref)
	if log := readFile(t, filepath.Join(dir, "log")); r.Code != 7 || log != strings.Repeat("ran\n", 5) {
		t.Errorf("exit code %d, and the log holds %q\n%s", r.Code, log, r.Stderr)
	}
}

func TestEmptyPoolIsNoError(t *testing.T) {
	node, b := newBareNode(t), heapBundle(t, 1)
	node.StartDaemon("--pool-size", "0")
	ref := node.Prepare(node.Warm(b).ID)
	child := node.Fork(ref, b)
	child.Do("check 1")
	if f := node.State(child.ID).Fork; f.Way != "lean" || len(f.Pooled) > 0 {
		t.Errorf("the child came by %+v", f)
	}
	node.Runm("fork", "--count", "3", ref).OK()
}

func TestLibmitosis(t *testing.T) {
	ctx, origin, target, b := t.Context(), newNode(t), newNode(t), heapBundle(t, 8)
	here := libmitosis.Node{Dir: origin.Dir, Root: origin.Root}
	there := libmitosis.Node{Dir: target.Dir, Root: target.Root}
	ref, err := here.Prepare(ctx, origin.Warm(b).ID, libmitosis.PrepareOptions{Name: "warm"})
	must(t, err)

	out, stdout, err := os.Pipe()
	must(t, err)
	child, err := there.Fork(ctx, ref, libmitosis.ForkOptions{Bundle: b.Dir, Stdout: stdout})
	must(t, err)
	stdout.Close()
	said, err := io.ReadAll(out)
	must(t, err)
	if status, err := child.Wait(); status != 0 || err != nil || string(said) != "pid 1 is right\n" {
		t.Errorf("the child said %q, and ended with %d, %v", said, status, err)
	}

	// A child that waits on its stdin can be prepared, and ends with its context.
	stdin, open, err := os.Pipe()
	must(t, err)
	defer open.Close()
	short, cancel := context.WithCancel(ctx)
	defer cancel()
	child, err = here.Fork(short, "warm", libmitosis.ForkOptions{Stdin: stdin})
	must(t, err)
	if info := readFile(t, fmt.Sprintf("/proc/%d/fdinfo/0", child.Pid)); !strings.Contains(info, "flags:\t00\n") {
		t.Errorf("the child's stdin does not block:\n%s", info)
	}
	second, err := here.Prepare(ctx, child.ID, libmitosis.PrepareOptions{})
	must(t, err)
	cancel()
	if _, err := child.Wait(); !errors.Is(err, context.Canceled) {
		t.Errorf("Wait gave %v", err)
	}
	if got := origin.Runm("fork", second).OK(); got != "pid 1 is right" {
		t.Errorf("the grandchild said %q", got)
	}

	must(t, here.Reclaim(ctx, "warm"))
	for word, want := range map[string]error{ref: libmitosis.ErrReclaimed, "cold": libmitosis.ErrUnknown, "runm1:?": libmitosis.ErrMalformed} {
		if _, err := there.Fork(ctx, word, libmitosis.ForkOptions{Bundle: b.Dir}); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestExampleMapsRequestsOverChildren(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py"))
	parent.Answers("(x := 40)", "40")
	example := filepath.Join(appDir(testbed.Scratch()), "map")
	got, err := node.Output(exec.Command(example, "-node", node.Dir, "-root", node.Root, parent.ID, "(x := x + 1)", "x + 2"))
	if want := "(x := x + 1): 41\nx + 2: 42"; err != nil || got != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	node.AwaitNoSeeds()
}
