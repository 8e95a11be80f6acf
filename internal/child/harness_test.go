package child

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/opencontainers/runc/libcontainer"
	_ "github.com/opencontainers/runc/libcontainer/nsenter"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/leanpool"
)

const (
	id = "subject"

	// With WayLibcontainer, the ways in which tests start a bundle.
	cold     = "cold"
	unpooled = "lean"
	pooled   = "pooled"
)

var (
	compiler confine.Compiler
	probe    = []string{testbed.Python, "-IS", "/app/probe.py"}
	allParts = leanpool.Namespaces{Network: true, IPC: true, UTS: true}
)

func init() { runtime.LockOSThread() }

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == "init" {
		libcontainer.Init()
	}
	testbed.Enter()
	m.Run()
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// must is for the steps that set a test up.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newBundle(t testing.TB, edits ...func(*specs.Spec)) *testbed.Bundle {
	// A copy, which any user can reach.
	app := must(os.MkdirTemp(testbed.Scratch(), "app-"))
	check(t, os.Chmod(app, 0o755))
	for _, path := range []string{"../../tests/integration/testdata/probe.py", "testdata/hook.py"} {
		check(t, os.WriteFile(filepath.Join(app, filepath.Base(path)), must(os.ReadFile(path)), 0o644))
	}
	b := must(testbed.NewBundle(app, probe...))
	check(t, b.Edit(edits...))
	return b
}

func newPool(t testing.TB, size int) *leanpool.Pool {
	pool := must(leanpool.New(leanpool.Config{Name: "test", Size: size, Namespaces: allParts, Cgroup: true}))
	t.Cleanup(func() { check(t, pool.Close()) })
	awaitFull(t, pool, size)
	return pool
}

func awaitFull(t testing.TB, pool *leanpool.Pool, size int) {
	check(t, testbed.Await(func() error {
		if n := pool.Ready(); n < size {
			return fmt.Errorf("the pool has %d shells", n)
		}
		return nil
	}))
}

// newRequest returns a request whose Resume confines the stub and leaves it
// ready to execute the bundle's process.
func newRequest(t testing.TB, b *testbed.Bundle, id, way string) Request {
	r := Request{
		Root: "/run/children", ID: id, Spec: b.Spec, Base: stub.DefaultBase,
		Config:  must(bundle.Config(b.Dir, id, b.Spec, bundle.Options{})),
		Process: must(bundle.Process(b.Spec.Process)),
	}
	switch way {
	case WayLibcontainer:
		r.Way = way
	case pooled:
		r.Shell = newPool(t, 1).Take()
	}
	r.Resume = func(s *stub.Process) (Resumed, error) {
		filter, err := compiler.Filter(r.Config.Seccomp)
		if err != nil {
			return Resumed{}, err
		}
		policy := confine.Policy{Creds: confine.CredsOf(r.Config, r.Process), Filter: filter}
		p := s.Program()
		p.Call("chdir", unix.SYS_CHDIR, r.Process.Cwd)
		policy.Become(p, policy.Creds)
		policy.Seal(p)
		policy.Drop(p, policy.Creds)
		p.Pause()
		p.Exec(r.Process.Args[0], r.Process.Args, r.Process.Env)
		_, err = s.Run(context.Background(), p)
		return Resumed{Seed: "seed", Engine: "user", Transport: "local", Node: "/node"}, err
	}
	return r
}

// subject is a container to talk to.
type subject struct {
	Request
	pid     int
	stub    *stub.Process // nil for a cold start
	in, out *os.File
}

// create makes a container, which the end of the test deletes.
func create(t *testing.T, r Request, way string) *subject {
	t.Helper()
	s := &subject{Request: r}
	connect := s.pipes
	if r.Spec.Process.Terminal {
		connect = s.terminal
	}
	connected := connect(t)
	if way == cold {
		// A cold start comes from a new process.
		check(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &startingMemlock))
		r.Process.Init = true
		check(t, must(libcontainer.Create(r.Root, r.ID, r.Config)).Start(r.Process))
		s.pid = must(r.Process.Pid())
	} else {
		var err error
		s.stub, err = Create(t.Context(), r)
		check(t, err)
		s.pid = s.stub.Pid
	}
	connected()
	t.Cleanup(func() {
		s.kill(t)
		if way == cold {
			check(t, s.load(t).Destroy())
		} else {
			s.stub.Close()
			check(t, Destroy(r.Root, r.ID))
		}
		s.in.Close()
		s.out.Close()
	})
	return s
}

func (s *subject) pipes(t *testing.T) (connected func()) {
	stdin, in, err := os.Pipe()
	check(t, err)
	out, stdout, err := os.Pipe()
	check(t, err)
	s.in, s.out, s.Process.Stdin, s.Process.Stdout = in, out, stdin, stdout
	return func() {
		stdin.Close()
		stdout.Close()
	}
}

func (s *subject) terminal(t *testing.T) (connected func()) {
	ours, theirs, err := stub.Socketpair()
	check(t, err)
	s.Process.ConsoleSocket = theirs
	return func() {
		defer ours.Close()
		theirs.Close()
		rights := make([]byte, unix.CmsgSpace(4))
		_, _, _, _, err := unix.Recvmsg(int(ours.Fd()), make([]byte, 64), rights, unix.MSG_CMSG_CLOEXEC)
		check(t, err)
		master := must(unix.ParseUnixRights(&must(unix.ParseSocketControlMessage(rights))[0]))[0]
		check(t, unix.SetNonblock(master, true))
		s.in = os.NewFile(uintptr(master), "master")
		s.out = s.in
	}
}

func (s *subject) load(t *testing.T) *libcontainer.Container {
	t.Helper()
	container, err := libcontainer.Load(s.Root, s.ID)
	check(t, err)
	return container
}

func (s *subject) start(t *testing.T) error {
	if s.stub == nil {
		return s.load(t).Exec()
	}
	return Start(s.Root, s.ID, func() error { return s.stub.Release(t.Context()) })
}

func (s *subject) kill(t *testing.T) {
	if s.pid != 0 {
		check(t, unix.Kill(s.pid, unix.SIGKILL))
		must(unix.Wait4(s.pid, nil, 0, nil))
		s.pid = 0
	}
}

// ask returns what the probe, as init, has to say.
func (s *subject) ask(t *testing.T) (report map[string]any) {
	t.Helper()
	must(s.in.WriteString("\n"))
	check(t, s.out.SetReadDeadline(time.Now().Add(testbed.Patience())))
	check(t, json.NewDecoder(bufio.NewReader(s.out)).Decode(&report))
	return report
}

// exec runs a command as the bundle's process, but for what libcontainer saved.
func (s *subject) exec(t *testing.T, args ...string) string {
	t.Helper()
	out := must(os.CreateTemp(t.TempDir(), "exec-"))
	defer out.Close()
	p := must(bundle.Process(s.Spec.Process))
	p.Args, p.Stdout, p.Stderr, p.Capabilities, p.NoNewPrivileges = args, out, out, nil, nil
	check(t, s.load(t).Run(p))
	_, err := p.Wait()
	text := string(must(os.ReadFile(out.Name())))
	if err != nil {
		t.Fatalf("%v: %v: %s", args, err, cmp.Or(text, "no output"))
	}
	return text
}

// leavesNothing fails the test if a process, mount, cgroup or state outlasts it.
func leavesNothing(t *testing.T) {
	before := must(testbed.TakeSnapshot())
	t.Cleanup(func() {
		states, _ := filepath.Glob("/run/children/*")
		if left := append(must(before.Leftovers()), states...); len(left) > 0 {
			t.Errorf("left behind: %q", left)
		}
	})
}
