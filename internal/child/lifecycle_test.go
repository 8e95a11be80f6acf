package child

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/internal/testbed"
)

func eachWay(t *testing.T, f func(t *testing.T, way string)) {
	for _, way := range []string{unpooled, pooled, WayLibcontainer} {
		t.Run(way, func(t *testing.T) { f(t, way) })
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

func TestRecordNamesThePooledParts(t *testing.T) {
	leavesNothing(t)
	b := newBundle(t)
	named := newBundle(t, func(s *specs.Spec) { s.Linux.CgroupsPath = "/named" })
	empty := newRequest(t, b, "empty", unpooled)
	empty.Shell = newPool(t, 0).Take()
	pool := newPool(t, 2)
	whole, part := newRequest(t, b, "whole", unpooled), newRequest(t, named, "part", unpooled)
	whole.Shell, part.Shell = pool.Take(), pool.Take()

	for r, parts := range map[*Request][]string{&empty: {}, &part: {"network", "ipc", "uts"}, &whole: {"network", "ipc", "uts", "cgroup"}} {
		create(t, *r, unpooled)
		want := &Record{Version: 1, Seed: "seed", Way: WayLean, Pooled: parts, Engine: "user", Transport: "local", Node: "/node"}
		if got := must(ReadRecord(r.Root, r.ID)); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", r.ID, got, want)
		}
	}
	s := create(t, newRequest(t, b, "cold", cold), cold)
	if record := must(ReadRecord(s.Root, s.ID)); record != nil {
		t.Errorf("a cold start has the record %+v", record)
	}
}

func TestOnlyACreatedChildStarts(t *testing.T) {
	eachWay(t, func(t *testing.T, way string) {
		leavesNothing(t)
		b := newBundle(t)
		s := create(t, newRequest(t, b, id, way), way)
		if _, err := Create(t.Context(), newRequest(t, b, id, unpooled)); !errors.Is(err, libcontainer.ErrExist) {
			t.Errorf("a second container of that id: %v", err)
		}
		check(t, s.load(t).Pause())
		wantError(t, s.start(t), "paused state")
		check(t, s.load(t).Resume())
		check(t, s.start(t))
		wantError(t, s.start(t), "already running")
		wantError(t, Destroy(s.Root, id), "still running")
		s.kill(t)
		wantError(t, s.start(t), "has stopped")
		check(t, Destroy(s.Root, id))
		wantError(t, s.start(t), "does not exist")
	})
}

func TestNoExecFindsAPrivilegedInit(t *testing.T) {
	eachWay(t, func(t *testing.T, way string) {
		r := newRequest(t, newBundle(t), id, way)
		resume := r.Resume
		r.Resume = func(s *stub.Process) (Resumed, error) {
			if _, err := libcontainer.Load(r.Root, id); !errors.Is(err, libcontainer.ErrNotExist) {
				t.Errorf("loading the container before it is confined: %v", err)
			}
			resumed, err := resume(s)
			resumed.TimeNamespace = true
			return resumed, err
		}
		if config := create(t, r, way).load(t).Config(); !config.Namespaces.Contains(configs.NEWTIME) {
			t.Error("exec would not join the time namespace")
		}
	})
}

func TestOverlay(t *testing.T) {
	eachWay(t, func(t *testing.T, way string) {
		b := newBundle(t)
		addHooks(t, b, b.Spec)
		b.Spec.Process.User.UID = 0
		beneath := filepath.Join(b.Root(), "root")
		check(t, unix.Mount("tmpfs", beneath, "tmpfs", 0, ""))
		t.Cleanup(func() { check(t, unix.Unmount(beneath, 0)) })
		check(t, os.WriteFile(beneath+"/file", []byte("beneath\n"), 0o644))
		before := must(filepath.Glob(b.Root() + "/*"))

		leavesNothing(t)
		r := newRequest(t, b, id, way)
		r.Overlay = true
		s := create(t, r, way)
		if got := s.exec(t, "sh", "-c", "echo mine >/new; mv /etc/passwd /run; mv /run /moved; cat /new /root/file"); got != "mine\nbeneath\n" {
			t.Errorf("the child saw %q", got)
		}
		if after := must(filepath.Glob(b.Root() + "/*")); !reflect.DeepEqual(before, after) {
			t.Errorf("the bundle's root went from %q to %q", before, after)
		}
		if first, _, _ := strings.Cut(string(must(os.ReadFile(b.Dir+"/hooks.log"))), "\n"); !strings.Contains(first, `"mnt"`) {
			t.Errorf("the prestart hook was not in the runtime's mount namespace: %s", first)
		}
	})
}

func TestManyAtOnce(t *testing.T) {
	leavesNothing(t)
	b, pool := newBundle(t, testbed.LikeDocker), newPool(t, 4)
	var wg sync.WaitGroup
	for i := range 24 {
		wg.Go(func() {
			t.Run(fmt.Sprint(i), func(t *testing.T) {
				r := newRequest(t, b, fmt.Sprint("child", i), []string{unpooled, unpooled, WayLibcontainer}[i%3])
				r.Shell, r.Overlay = pool.Take(), i%2 == 0
				s := create(t, r, unpooled)
				check(t, s.start(t))
				if report := s.ask(t); report["init"] != true {
					t.Errorf("the probe said %v", report)
				}
			})
		})
	}
	wg.Wait()
}

func shellHook(script string) []specs.Hook {
	return []specs.Hook{{Path: "/bin/sh", Args: []string{"sh", "-c", script}, Timeout: new(1)}}
}

func TestFailuresLeaveNothing(t *testing.T) {
	link := func(target, name string) func(*testbed.Bundle) {
		return func(b *testbed.Bundle) {
			check(t, os.Remove(filepath.Join(b.Root(), name)))
			check(t, os.Symlink(target, filepath.Join(b.Root(), name)))
		}
	}
	for _, c := range []struct {
		name, want string
		edit       func(*testbed.Bundle)
		refused    bool // before there is a container, and so with no poststop hook
	}{
		{"mount", "/absent", func(b *testbed.Bundle) { b.Spec.Mounts = append(b.Spec.Mounts, testbed.ReadOnlyBind("/absent", "/x")) }, false},
		{"proc is a link", "ordinary directory", link("/run", "proc"), false},
		{"link into proc", "inside /proc", link("/proc/sys", "tmp"), false},
		{"link to the root", "top of rootfs", link("/", "tmp"), false},
		{"limit", "cpu", func(b *testbed.Bundle) { b.Spec.Linux.Resources.CPU = &specs.LinuxCPU{Quota: new(int64(1))} }, false},
		{"rlimit", "rlimit", func(b *testbed.Bundle) { b.Spec.Process.Rlimits[0].Soft = 4096 }, false},
		{"createRuntime", "stderr: no", func(b *testbed.Bundle) { b.Spec.Hooks.CreateRuntime = shellHook("echo no >&2; exit 1") }, false},
		{"createContainer", "exit status 3, stdout: no", func(b *testbed.Bundle) { b.Spec.Hooks.CreateContainer = shellHook("echo no; exit 3") }, false},
		{"timeout", "timeout of 1.0s", func(b *testbed.Bundle) { b.Spec.Hooks.CreateContainer = shellHook("exec sleep 600") }, false},
		{"poststart", "poststart hook", func(b *testbed.Bundle) { b.Spec.Hooks.Poststart = shellHook("exit 1") }, false},
		{"notify", "SCMP_ACT_NOTIFY", func(b *testbed.Bundle) {
			b.Spec.Linux.Seccomp = &specs.LinuxSeccomp{DefaultAction: specs.ActAllow, Syscalls: []specs.LinuxSyscall{{Names: []string{"mkdir"}, Action: specs.ActNotify}}}
		}, true},
		{"no pid namespace", `"pid" namespace`, func(b *testbed.Bundle) { b.Spec.Linux.Namespaces = b.Spec.Linux.Namespaces[1:] }, true},
		{"capabilities", "CAP_KILL is effective", func(b *testbed.Bundle) { b.Spec.Process.Capabilities.Permitted = nil }, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			eachWay(t, func(t *testing.T, way string) {
				leavesNothing(t)
				b := newBundle(t)
				b.Spec.Hooks = &specs.Hooks{Poststop: shellHook("cat >>" + b.Dir + "/stopped")}
				c.edit(b)
				r := newRequest(t, b, id, way)
				_, err := Create(t.Context(), r)
				wantError(t, err, c.want)
				told, _ := os.ReadFile(b.Dir + "/stopped")
				if runs := strings.Count(string(told), `"stopped"`); c.refused && runs != 0 || !c.refused && runs != 1 {
					t.Errorf("the poststop hook was told %q", told)
				}
			})
		})
	}
}

func TestFailedStartHookEndsTheChild(t *testing.T) {
	leavesNothing(t)
	b := newBundle(t, func(s *specs.Spec) { s.Hooks = &specs.Hooks{StartContainer: shellHook("exit 4")} })
	s := create(t, newRequest(t, b, id, unpooled), unpooled)
	wantError(t, s.start(t), "startContainer hook #0: exit status 4")
	check(t, testbed.Await(func() error {
		if status := must(s.load(t).Status()); status != libcontainer.Stopped {
			return fmt.Errorf("the child is %s", status)
		}
		return nil
	}))
}

func TestAnotherContainersCgroupIsLeftAlone(t *testing.T) {
	eachWay(t, func(t *testing.T, way string) {
		leavesNothing(t)
		b := newBundle(t, func(s *specs.Spec) { s.Linux.CgroupsPath = "/taken" })
		first := create(t, newRequest(t, b, "first", unpooled), unpooled)
		_, err := Create(t.Context(), newRequest(t, b, "second", way))
		wantError(t, err, "cgroup is not empty")
		check(t, first.start(t))
	})
}

func TestBadRequests(t *testing.T) {
	leavesNothing(t)
	b := newBundle(t)
	for want, edit := range map[string]func(*Request){
		"invalid container ID": func(r *Request) { r.ID = "a/../b" },
		"--preserve-fds":       func(r *Request) { r.Process.ExtraFiles = []*os.File{os.Stdin} },
		"must be a file":       func(r *Request) { r.Process.Stdin = strings.NewReader("") },
		"cannot force":         func(r *Request) { r.Way = "fast" },
		`type "proc"`:          func(r *Request) { r.Way, r.Config.Mounts = WayLibcontainer, r.Config.Mounts[1:] },
	} {
		r := newRequest(t, b, id, unpooled)
		edit(&r)
		_, err := Create(t.Context(), r)
		wantError(t, err, want)
	}
}
