package integration

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

// A call is a child of libmitosis, with pipes for its stdin and stdout.
type call struct {
	*libmitosis.Child
	node    *node
	in, out *os.File
	lines   *bufio.Reader
}

func (n *node) Call(ref string, b *bundle) *call {
	n.t.Helper()
	stdin, in, err := os.Pipe()
	must(n.t, err)
	out, stdout, err := os.Pipe()
	must(n.t, err)
	n.t.Cleanup(func() { in.Close(); out.Close() })
	options := libmitosis.ForkOptions{Bundle: b.Dir, Stdin: stdin, Stdout: stdout}
	child, err := libmitosis.Node{Dir: n.Dir, Root: n.Root}.Fork(n.t.Context(), ref, options)
	must(n.t, errors.Join(err, stdin.Close(), stdout.Close()))
	return &call{child, n, in, out, bufio.NewReader(out)}
}

func (c *call) Ask(question string) string {
	c.node.t.Helper()
	_, err := fmt.Fprintln(c.in, question)
	must(c.node.t, errors.Join(err, c.out.SetReadDeadline(time.Now().Add(testbed.Patience()))))
	line, err := c.lines.ReadString('\n')
	must(c.node.t, err)
	return strings.TrimSuffix(line, "\n")
}

func (c *call) Answers(question, want string) {
	c.node.t.Helper()
	if got := c.Ask(question); got != want {
		c.node.t.Errorf("%s gave %s, want %s", question, got, want)
	}
}

func (c *call) Finish() {
	c.node.t.Helper()
	must(c.node.t, c.in.Close())
	if status, err := c.Wait(); status != 0 || err != nil {
		c.node.t.Errorf("the child ended with %d, %v", status, err)
	}
}

func (c *call) WasSpare() bool { return slices.Contains(c.node.State(c.ID).Fork.Pooled, "process") }

// CallSpare forks until a spare serves the call.
func (n *node) CallSpare(ref string, b *bundle) (c *call) {
	n.t.Helper()
	eventually(n.t, func() error {
		if c = n.Call(ref, b); !c.WasSpare() {
			c.Finish()
			return errors.New("no fork has taken a spare")
		}
		return nil
	})
	return c
}

// AwaitSpare returns once a spare is built.
func (n *node) AwaitSpare(ref string, b *bundle) {
	n.t.Helper()
	eventually(n.t, func() error {
		earlier, _ := filepath.Glob(n.Dir + "/spares/*")
		isNew := func(file string) bool { return !slices.Contains(earlier, filepath.Dir(file)) }
		n.Call(ref, b).Finish()
		return testbed.AwaitFor(time.Second, func() error {
			if built, _ := filepath.Glob(n.Dir + "/spares/*/cgroup.json"); !slices.ContainsFunc(built, isNew) {
				return errors.New("no spare is built")
			}
			return nil
		})
	})
}

func TestSpareIsAsConfinedAsAnyChild(t *testing.T) {
	node := newNode(t)
	b := pythonBundle(t, "probe.py").LikeDocker().Edit(asNobody, func(s *specs.Spec) { s.Root.Readonly = true })
	parent := node.Run(b)
	parent.Ask("")
	ref := node.Prepare(parent.ID)
	first := node.Call(ref, b)
	if first.WasSpare() {
		t.Fatal("a seed's first child was made ahead")
	}
	compareProbes(t, "a spare", first.Ask(""), node.CallSpare(ref, b).Ask(""))
}

func TestSpareIsAnOrdinaryContainer(t *testing.T) {
	hereAndThere(t, func(t *testing.T, origin, target *node) {
		b := pythonBundle(t, "holder.py")
		parent := origin.Warm(b)
		parent.Ask("os.dup2(1, 9, inheritable=False), os.set_blocking(2, False), in_thread(int)")
		parent.Ask(`bool(cat := subprocess.Popen(["sh", "-c", "read line; echo $line"], stdin=subprocess.PIPE, bufsize=0))`)
		c := target.CallSpare(origin.Prepare(parent.ID), b)

		c.Answers("os.path.sameopenfile(1, 9), os.get_inheritable(9), os.get_blocking(2)", "(True, False, False)")
		c.Answers(`sorted(os.listdir("/proc/self/fd"))`, parent.Ask(`sorted(os.listdir("/proc/self/fd"))`))
		c.Answers(`cat.communicate(b"from another process\n")`, "from another process")
		c.Answers("0", "(None, None)")
		if state := target.State(c.ID); state.Status != specs.StateRunning || state.Pid != c.Pid {
			t.Errorf("its state is %+v", state)
		}
	})
}

func TestSpareCanBePrepared(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	c := node.CallSpare(node.Prepare(node.Warm(b).ID), b)
	c.Answers("(x := 42)", "42")
	node.Fork(node.Prepare(c.ID), b).Answers("x", "42")
	c.Finish()
}

func TestSpareIsNotUsedOnceItIsOutOfDate(t *testing.T) {
	node := newNode(t)
	dir, data := volume(t, map[string]string{"open": "old", "mapped": "old", "covered": "old", "cover": "cover"})
	b := pythonBundle(t, "holder.py").Edit(data, func(s *specs.Spec) {
		s.Mounts = append(s.Mounts, testbed.ReadOnlyBind(dir+"/cover", "/data/covered"))
	})
	parent := node.Warm(b)
	parent.Ask(`(f := os.open("/data/open", os.O_RDONLY), m := mmap.mmap(os.open("/data/mapped", os.O_RDONLY), 3, mmap.MAP_PRIVATE))`)
	ref := node.Prepare(parent.ID)
	node.AwaitDrained(ref)
	write := func(name string) error { return os.WriteFile(filepath.Join(dir, name), []byte("new"), 0o644) }

	for _, c := range []struct {
		change         func() error
		question, want string
	}{
		{func() error { return errors.Join(os.Remove(dir+"/open"), write("open")) }, "os.pread(f, 3, 0)", "b'new'"},
		{func() error { return errors.Join(write("new"), os.Rename(dir+"/new", dir+"/covered")) }, `open("/data/covered").read()`, "cover"},
		{func() error { return b.Bundle.Edit(func(s *specs.Spec) { s.Hostname = "edited" }) }, "os.uname().nodename", "edited"},
		{func() error {
			t.Cleanup(func() { must(t, unix.Unmount(dir+"/below", 0)) })
			return errors.Join(os.Mkdir(dir+"/below", 0o755), unix.Mount("none", dir+"/below", "tmpfs", 0, ""))
		}, `os.path.ismount("/data/below")`, "True"},
		{func() error { return os.Chtimes(dir+"/mapped", time.Time{}, time.Unix(1, 0)) }, "m[:]", "b'old'"},
	} {
		node.AwaitSpare(ref, b)
		must(t, c.change())
		child := node.Call(ref, b)
		if child.Answers(c.question, c.want); child.WasSpare() {
			t.Errorf("a spare was asked for %s", c.question)
		}
		child.Finish()
	}
}

func TestSpareIsOutOfDateThroughLinks(t *testing.T) {
	node := newNode(t)
	dir, data := volume(t, map[string]string{"open": "old"})
	newRelease := func(name string) *bundle {
		b := pythonBundle(t, "holder.py").Edit(data, func(s *specs.Spec) {
			s.Root.Readonly, s.Mounts[len(s.Mounts)-1].Destination = false, "/link/data"
		})
		must(t, errors.Join(os.Symlink("/run", b.Root()+"/link"), os.WriteFile(b.Root()+"/release", []byte(name), 0o644)))
		return b
	}
	first, second := newRelease("first"), newRelease("second")
	must(t, os.WriteFile(second.Dir+"/config.json", []byte(readFile(t, first.Dir+"/config.json")), 0o644))
	parent := node.Warm(first)
	parent.Ask(`(f := os.open("/link/data/open", os.O_RDONLY), g := os.open("/release", os.O_RDONLY), os.open("/tmp/own", os.O_CREAT))`)
	ref := node.Prepare(parent.ID)
	current := &bundle{Bundle: &testbed.Bundle{Dir: t.TempDir() + "/current"}}
	must(t, os.Symlink(first.Dir, current.Dir))
	node.CallSpare(ref, current).Finish()

	for path, question := range map[string]string{dir + "/open": "os.pread(f, 9, 0)", first.Root() + "/release": "os.pread(g, 9, 0)"} {
		node.AwaitSpare(ref, current)
		must(t, errors.Join(os.Remove(path), os.WriteFile(path, []byte("new"), 0o644)))
		node.Call(ref, current).Answers(question, "b'new'")
	}
	node.AwaitSpare(ref, current)
	must(t, errors.Join(os.Remove(current.Dir), os.Symlink(second.Dir, current.Dir)))
	node.Call(ref, current).Answers("os.pread(g, 9, 0)", "b'second'")
}

func TestNoSpareIsMadeThatCouldBeNoticed(t *testing.T) {
	node := newNode(t)
	_, data := volume(t, map[string]string{"file": ""})
	for setUp, edit := range map[string]func(*specs.Spec){
		`fcntl.flock(os.open("/data/file", os.O_RDONLY), fcntl.LOCK_SH)`:        data,
		"(e := select.epoll()).register(0)":                                     data,
		"os.dup2(1, 255), resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))": data,
		"libc.timerfd_create(1, 0)":                                             data,
		`"in the node's network"`:                                               testbed.ForCRIU,
		`"with a hook"`:                                                         func(s *specs.Spec) { s.Hooks = &specs.Hooks{Poststart: []specs.Hook{{Path: "/bin/true"}}} },
		`"with no recvmsg"`: func(s *specs.Spec) {
			s.Linux.Seccomp = &specs.LinuxSeccomp{DefaultAction: specs.ActAllow, Syscalls: []specs.LinuxSyscall{{Names: []string{"recvmsg"}, Action: specs.ActKill}}}
		},
	} {
		b := pythonBundle(t, "holder.py").Edit(edit)
		parent := node.Warm(b)
		parent.Ask(setUp)
		ref := node.Prepare(parent.ID)
		for range 4 {
			c := node.Call(ref, b)
			if c.Answers("1", "1"); c.WasSpare() {
				t.Errorf("a spare served a seed after %s", setUp)
			}
			c.Finish()
		}
	}
}

func TestSpareLeavesNothingBehind(t *testing.T) {
	node, b := newNode(t), pythonBundle(t, "holder.py")
	ref := node.Prepare(node.Warm(b).ID)
	node.AwaitDrained(ref)
	noSpare := func() error {
		if left, _ := os.ReadDir(node.Dir + "/spares"); len(left) > 0 {
			return fmt.Errorf("the node still has %v", left)
		}
		return nil
	}

	nothingLeft := snapshot(t, node)
	node.AwaitSpare(ref, b)
	if listed := strings.Fields(node.Runm("list", "--quiet").OK()); len(listed) != 1 || node.Inspect(ref).Children != 0 {
		t.Errorf("a spare counts as a child, or is among %q", listed)
	}
	nothingLeft()
	eventually(t, noSpare)

	running := node.CallSpare(ref, b)
	if _, err := os.Stat(node.Dir + "/spares/" + running.ID + "/cgroup.json"); err == nil {
		t.Error("the next daemon would remove the cgroup of a child that runs")
	}
	node.AwaitSpare(ref, b)
	node.KillDaemon()
	node.StartDaemon()
	eventually(t, noSpare)
	running.Answers("6 * 7", "42")

	node.AwaitSpare(ref, b)
	node.Runm("seed", "reclaim", ref).OK()
	if _, err := (libmitosis.Node{Dir: node.Dir, Root: node.Root}).Fork(t.Context(), ref, libmitosis.ForkOptions{Bundle: b.Dir}); !errors.Is(err, libmitosis.ErrReclaimed) {
		t.Errorf("a fork of a reclaimed seed gave %v", err)
	}
	eventually(t, noSpare)
}
