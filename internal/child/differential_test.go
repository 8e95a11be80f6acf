package child

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/specconv"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/leanpool"
)

type variant struct {
	name    string
	edit    func(*testing.T, *testbed.Bundle, *specs.Spec)
	notLean bool
}

var variants = []variant{
	{name: "runc spec", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		example := specconv.Example()
		s.Mounts = append(example.Mounts, slices.DeleteFunc(s.Mounts, func(m specs.Mount) bool { return m.Type != "bind" })...)
		example.Process.Args, example.Process.Terminal = s.Process.Args, false
		s.Process, s.Linux = example.Process, example.Linux
	}},
	{name: "docker", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		testbed.LikeDocker(s)
		s.Linux.CgroupsPath = "/" + id
	}},
	{name: "writable cgroups", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		s.Mounts = append(s.Mounts, specs.Mount{Destination: "/sys/fs/cgroup", Type: "cgroup", Source: "cgroup", Options: []string{"nosuid"}})
	}},
	{name: "docker user with ambient capabilities", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		testbed.LikeDocker(s)
		s.Process.User = specs.User{UID: 1000, GID: 100, AdditionalGids: []uint32{30, 20}, Umask: new(uint32(0o027))}
		s.Process.Capabilities.Inheritable = []string{"CAP_KILL", "CAP_CHOWN"}
		s.Process.Capabilities.Ambient = []string{"CAP_KILL", "CAP_SETUID", "CAP_NOT_YET"}
	}},
	{name: "no_new_privs holds root to its permitted set", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		testbed.LikeDocker(s)
		s.Process.NoNewPrivileges = true
		s.Process.Capabilities.Permitted, s.Process.Capabilities.Effective = []string{"CAP_KILL"}, nil
		s.Linux.Seccomp.Flags, s.Linux.Seccomp.Architectures = []specs.LinuxSeccompFlag{specs.LinuxSeccompFlagLog}, nil
	}},
	{name: "root regains its bounding set", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		s.Process.NoNewPrivileges = false
		s.Process.Capabilities = &specs.LinuxCapabilities{Bounding: []string{"CAP_KILL", "CAP_SYS_RESOURCE", "CAP_BPF"}}
	}},
	{name: "no capabilities named", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) { s.Process.Capabilities = nil }},
	{name: "pod", edit: func(t *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		sandbox := must(leanpool.NewShell(allParts))
		t.Cleanup(func() { sandbox.Close() })
		path := func(f *os.File) string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), f.Fd()) }
		s.Linux.Namespaces = []specs.LinuxNamespace{
			{Type: "pid"}, {Type: "mount"}, {Type: "cgroup"},
			{Type: "network", Path: path(sandbox.Network)}, {Type: "ipc", Path: path(sandbox.IPC)}, {Type: "uts", Path: path(sandbox.UTS)},
		}
		s.Mounts = append(s.Mounts, specs.Mount{Destination: "/sys/fs/cgroup", Type: "cgroup", Source: "cgroup", Options: []string{"ro"}})
		s.Linux.Resources.CPU = &specs.LinuxCPU{Cpus: "0", Shares: new(uint64(300))}
		s.Process.OOMScoreAdj = new(700)
	}},
	{name: "the machine's namespaces", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		s.Hostname, s.Linux.Namespaces = "", []specs.LinuxNamespace{{Type: "pid"}, {Type: "mount"}}
	}},
	{name: "sysctls and devices", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		s.Domainname = "example.test"
		s.Linux.Sysctl = map[string]string{"kernel.shmmni": "77", "net.ipv4.ip_forward": "1", "net/ipv4/ping_group_range": "0 9"}
		s.Linux.Devices = []specs.LinuxDevice{
			{Path: "/dev/deep/zero", Type: "c", Major: 1, Minor: 5, FileMode: new(os.FileMode(0o664)), UID: new(uint32(7)), GID: new(uint32(8))},
			{Path: "/dev/denied", Type: "c", Major: 240, Minor: 1},
			{Path: "/dev/allowed", Type: "c", Major: 240, Minor: 2},
			{Path: "/dev/fifo", Type: "p"},
		}
		s.Linux.Resources.Devices = append(s.Linux.Resources.Devices,
			specs.LinuxDeviceCgroup{Allow: true, Type: "c", Major: new(int64(240)), Minor: new(int64(2)), Access: "r"})
		s.Process.Rlimits = append(s.Process.Rlimits, specs.POSIXRlimit{Type: "RLIMIT_FSIZE", Soft: 1 << 30, Hard: 1 << 31})
	}},
	{name: "mount options", edit: func(t *testing.T, b *testbed.Bundle, s *specs.Spec) { volumes(t, b, s, "rslave") }},
	{name: "shared root", edit: func(t *testing.T, b *testbed.Bundle, s *specs.Spec) { volumes(t, b, s, "shared") }},
	{name: "terminal", edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		s.Process.Terminal, s.Process.ConsoleSize, s.Process.User.UID = true, &specs.Box{Height: 31, Width: 97}, 1000
	}},
	{name: "symbolic links that point out of the root", edit: func(t *testing.T, b *testbed.Bundle, s *specs.Spec) {
		outside := t.TempDir()
		t.Cleanup(func() {
			if entries := must(os.ReadDir(outside)); len(entries) > 0 {
				t.Errorf("made outside the root: %v", entries)
			}
		})
		check(t, os.Symlink(outside, filepath.Join(b.Root(), "absolute")))
		check(t, os.Symlink(strings.Repeat("../", 12)+outside, filepath.Join(b.Root(), "relative")))
		s.Mounts = append(s.Mounts,
			specs.Mount{Destination: "/absolute/a", Type: "tmpfs", Source: "tmpfs"},
			testbed.ReadOnlyBind(filepath.Join(b.Dir, "config.json"), "/relative/b/file"))
		s.Linux.Devices = []specs.LinuxDevice{{Path: "/absolute/null", Type: "c", Major: 1, Minor: 3}}
		s.Linux.MaskedPaths, s.Linux.ReadonlyPaths = []string{"/relative/b"}, []string{"/absolute/a"}
	}},
	{name: "hooks", edit: addHooks},
	{name: "user namespace", notLean: true, edit: func(_ *testing.T, _ *testbed.Bundle, s *specs.Spec) {
		testbed.LikeDocker(s)
		s.Linux.Namespaces = append(s.Linux.Namespaces, specs.LinuxNamespace{Type: "user"})
		s.Linux.UIDMappings = []specs.LinuxIDMapping{{HostID: 100000, Size: 65536}}
		s.Linux.GIDMappings, s.Linux.Sysctl = s.Linux.UIDMappings, nil
		s.Process.User = specs.User{UID: 5, GID: 6, AdditionalGids: []uint32{7}}
	}},
}

func volumes(t *testing.T, b *testbed.Bundle, s *specs.Spec, propagation string) {
	volume := t.TempDir()
	check(t, unix.Mount("tmpfs", volume, "tmpfs", unix.MS_NOSUID|unix.MS_NOEXEC, ""))
	t.Cleanup(func() { check(t, unix.Unmount(volume, unix.MNT_DETACH)) })
	check(t, unix.Mount("", volume, "", unix.MS_SHARED, ""))
	check(t, os.Mkdir(volume+"/sub", 0o755))
	check(t, unix.Mount("tmpfs", volume+"/sub", "tmpfs", 0, ""))
	check(t, os.Chmod(filepath.Join(b.Root(), "run"), 0o710))

	for i, options := range []string{"bind", "rbind ro", "rbind rprivate", "rbind rslave nodev noatime", "bind exec", "rbind rro"} {
		s.Mounts = append(s.Mounts, specs.Mount{Destination: fmt.Sprint("/run/", i), Source: volume, Options: strings.Fields(options)})
	}
	s.Mounts = slices.Insert(s.Mounts, 1, specs.Mount{Destination: "/run", Type: "tmpfs", Source: "none", Options: []string{"ro", "size=1m"}})
	s.Linux.RootfsPropagation, s.Linux.ReadonlyPaths = propagation, []string{"/run/2", "/absent"}
	s.Process.Cwd = "/made/for/us"
}

// addHooks adds a hook of each kind. They write to the bundle's hooks.log.
func addHooks(t *testing.T, b *testbed.Bundle, s *specs.Spec) {
	testbed.LikeDocker(s)
	s.Linux.CgroupsPath, s.Process.User.UID = "/"+id, 1000
	s.Annotations = map[string]string{"key": "value"}
	log := filepath.Join(b.Dir, "hooks.log")
	check(t, os.WriteFile(log, nil, 0o666))
	check(t, os.Chmod(log, 0o666))
	s.Mounts = append(s.Mounts, specs.Mount{Destination: "/hooks.log", Source: log, Options: []string{"bind"}})

	env := []string{"NAMESPACES="}
	for _, link := range must(filepath.Glob("/proc/self/ns/*")) {
		env[0] += must(os.Readlink(link))
	}
	hook := func(name, script, log string) []specs.Hook {
		return []specs.Hook{{Path: testbed.Python, Args: []string{testbed.Python, "-IS", script, name, log}, Env: env}}
	}
	script := must(filepath.Abs("testdata/hook.py"))
	s.Hooks = &specs.Hooks{
		Prestart:        hook("prestart", script, log), //nolint:staticcheck // Docker uses it.
		CreateRuntime:   hook("createRuntime", script, log),
		CreateContainer: hook("createContainer", script, log),
		StartContainer:  hook("startContainer", "/app/hook.py", "/hooks.log"),
		Poststart:       hook("poststart", script, log),
		Poststop:        hook("poststop", script, log),
	}
	s.Hooks.StartContainer[0].Env = nil
	s.Process.Env = append(s.Process.Env, env[0], "MARKER=the process's")
}

// TestAsConfinedAsCold starts each bundle cold and in every way of a child's,
// and compares all that can be seen of them, from inside and from outside.
func TestAsConfinedAsCold(t *testing.T) {
	for _, v := range variants {
		t.Run(v.name, func(t *testing.T) {
			b := newBundle(t)
			v.edit(t, b, b.Spec)
			var want facts
			for _, way := range []string{cold, unpooled, pooled, WayLibcontainer} {
				got := facts{}
				passed := t.Run(way, func(t *testing.T) { got.observe(t, b, way, v.notLean) })
				if log := filepath.Join(b.Dir, "hooks.log"); b.Spec.Hooks != nil {
					got.add("hooks", strings.Split(string(must(os.ReadFile(log))), "\n"))
					check(t, os.Truncate(log, 0))
				}
				if !passed {
					return
				}
				if way == cold {
					want = got
				}
				got.compare(t, way, want)
			}
		})
	}
}

// facts maps the name of each thing seen to its value.
type facts map[string]string

func (f facts) add(name string, value any) {
	var plain any
	if err := json.Unmarshal(must(json.Marshal(value)), &plain); err != nil {
		panic(err)
	}
	switch v := plain.(type) {
	case map[string]any:
		for key, element := range v {
			f.add(name+"."+key, element)
		}
	case []any:
		for i, element := range v {
			f.add(fmt.Sprintf("%s[%02d]", name, i), element)
		}
	default:
		f[name] = fmt.Sprint(v)
	}
}

func (f facts) compare(t *testing.T, way string, want facts) {
	all := maps.Clone(want)
	maps.Copy(all, f)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if f[name] != want[name] {
			t.Errorf("%s:\n%12s: %s\n%12s: %s", name, cold, want[name], way, f[name])
		}
	}
}

func (f facts) observe(t *testing.T, b *testbed.Bundle, way string, notLean bool) {
	leavesNothing(t)
	s := create(t, newRequest(t, b, id, way), way)
	f.add("status when created", must(s.load(t).Status()).String())
	confined := credentials(s.pid)
	check(t, s.start(t))
	inside := s.ask(t)

	if way != cold {
		want := WayLean
		if notLean || way == WayLibcontainer {
			want = WayLibcontainer
		}
		if got := must(ReadRecord(s.Root, id)).Way; got != want {
			t.Errorf("went the %s way, not the %s way", got, want)
		}
	} else {
		confined = credentials(s.pid)
	}
	// A real child executes nothing, so the stub must already have these.
	f.add("credentials", confined)

	var exec map[string]any
	check(t, json.Unmarshal([]byte(s.exec(t, append(probe, "--once")...)), &exec))
	if got, want := fmt.Sprint(exec["namespaces"]), fmt.Sprint(inside["namespaces"]); got != want {
		t.Errorf("exec is in %s, and init in %s", got, want)
	}
	f.add("namespaces", namespaces(b.Spec, inside["namespaces"].(map[string]any)))
	delete(inside, "namespaces")
	delete(exec, "namespaces")
	f.add("init", inside)
	f.add("exec", exec)

	state := must(s.load(t).State())
	slices.Sort(state.Config.Labels)
	f.add("status when started", must(s.load(t).Status()).String())
	f.add("saved", state.Config)
	for fd, target := range state.ExternalDescriptors {
		f.add(fmt.Sprint("descriptor ", fd), strings.Trim(target, "[0123456789]"))
	}
	f.add("cgroup", limits(t, state))
	if b.Spec.Linux.Seccomp != nil {
		f.add("seccomp", filterOf(t, s.pid, b.Spec.Linux.Seccomp))
	}
}

func credentials(pid int) (lines []string) {
	for line := range strings.Lines(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))))) {
		for _, prefix := range []string{"Uid", "Gid", "Groups", "Cap", "NoNewPrivs", "Seccomp", "Umask", "Speculation"} {
			if strings.HasPrefix(line, prefix) {
				lines = append(lines, line)
			}
		}
	}
	return lines
}

// namespaces says whose each of a container's namespaces is.
func namespaces(spec *specs.Spec, links map[string]any) map[string]string {
	whose := map[string]string{}
	for name, link := range links {
		whose[name] = "its own"
		if link == must(os.Readlink("/proc/self/ns/"+name)) {
			whose[name] = "the runtime's"
		}
		for _, ns := range spec.Linux.Namespaces {
			if ns.Path != "" && strings.Contains(link.(string), fmt.Sprint(must(os.Stat(ns.Path)).Sys().(*syscall.Stat_t).Ino)) {
				whose[name] = ns.Path
			}
		}
	}
	return whose
}

// limits reads a container's cgroup, and checks that init is in it.
func limits(t *testing.T, state *libcontainer.State) map[string]string {
	found := map[string]string{}
	for controller, dir := range state.CgroupPaths {
		procs := strings.Fields(string(must(os.ReadFile(dir + "/cgroup.procs"))))
		if !slices.Equal(procs, []string{fmt.Sprint(state.InitProcessPid)}) {
			t.Errorf("%s holds %v, not init alone", dir, procs)
		}
		found[controller] = "joined"
		for file := range strings.FieldsSeq(`devices.list memory.limit_in_bytes memory.memsw.limit_in_bytes memory.max memory.swap.max
			pids.max cpu.shares cpu.cfs_quota_us cpu.cfs_period_us cpu.max cpu.weight cpuset.cpus cpuset.mems`) {
			if value, err := os.ReadFile(filepath.Join(dir, file)); err == nil {
				found[file] = string(value)
			}
		}
	}
	return found
}

// filterOf sums up the seccomp filter that the kernel holds for a process.
func filterOf(t *testing.T, pid int, profile *specs.LinuxSeccomp) string {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	check(t, unix.PtraceSeize(pid))
	check(t, unix.PtraceInterrupt(pid))
	must(unix.Wait4(pid, nil, 0, nil))
	defer func() { check(t, unix.PtraceDetach(pid)) }()

	bpf := make([]byte, 8*unix.BPF_MAXINSNS)
	n, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SECCOMP_GET_FILTER, uintptr(pid), 0, uintptr(unsafe.Pointer(&bpf[0])), 0, 0)
	var metadata struct{ index, flags uint64 }
	if errno == 0 {
		_, _, errno = unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SECCOMP_GET_METADATA, uintptr(pid), unsafe.Sizeof(metadata), uintptr(unsafe.Pointer(&metadata)), 0, 0)
	}
	if errno != 0 {
		t.Fatalf("read the seccomp filter: %v", errno)
	}
	if len(profile.Architectures) > 1 {
		// The ENOSYS rule comes first, and lists architectures in random order.
		bpf = bpf[8*32:]
	}
	return fmt.Sprintf("%d instructions, flags %#x, %x", n, metadata.flags, sha256.Sum256(bpf))
}
