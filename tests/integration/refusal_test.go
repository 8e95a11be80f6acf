package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// flip changes the character at i to another that is valid in a ref.
func flip(ref string, i int) string {
	if ref[i] == 'a' {
		return ref[:i] + "b" + ref[i+1:]
	}
	return ref[:i] + "a" + ref[i+1:]
}

func TestBadRefsFailAndLeaveNothing(t *testing.T) {
	origin, target, foreign, gone := newNode(t), newNode(t), newForeignNode(t), newNode(t)
	b := heapBundle(t, 1)
	parent := origin.Warm(b)
	forgotten := origin.Prepare(parent.ID)
	origin.StopDaemon()
	origin.StartDaemon()
	ref := origin.Prepare(parent.ID)
	origin.AwaitDrained(ref)
	unreachable := gone.Prepare(gone.Warm(b).ID)
	gone.CutLink()
	keyAt := strings.LastIndexByte(ref, '/') + 1

	nothingLeft := snapshot(t, origin, target, foreign)
	for _, c := range []struct {
		node        *node
		word, cause string
	}{
		{target, "", "malformed"},
		{target, "not a ref", "malformed"},
		{target, ref[:len(ref)-5], "malformed"},
		{target, ref[:keyAt-1], "key"},
		{target, "nobody", "no such name"},
		{target, forgotten, "unknown seed"},
		{origin, forgotten, "unknown seed"},
		{target, flip(ref, keyAt+3), "wrong key"},
		{origin, flip(ref, keyAt+3), "wrong key"},
		{target, flip(ref, len("runm1:")+3), "cluster key"},
		{foreign, ref, "cluster key"},
		{target, unreachable, "unreachable"},
	} {
		for _, args := range [][]string{{"run", "--fork-from", c.word, newID()}, {"fork", c.word}} {
			r := c.node.Runm(slices.Insert(args, 1, "--bundle", b.Dir)...)
			r.Fails(c.cause)
			if strings.Contains(r.Stderr, ref[keyAt+4:len(ref)-5]) {
				t.Errorf("the error shows the key: %s", r.Stderr)
			}
		}
	}
	target.Runm("run", "--bundle", b.Dir, "--fork-from", ref, "--fork-mode", "soon", newID()).Fails("lazy or eager")
	target.Runm("fork", "--count", "0", ref).Fails("1 or more")
	target.Runm("fork", ref).Fails("--bundle")
	for _, args := range [][]string{{ref}, {"seed", ref}, {"fork", "--count", ref}, {"state", ref}} {
		if r := target.Runm(args...); r.Code == 0 || strings.Contains(r.Stdout+r.Stderr, ref[keyAt:]) {
			t.Errorf("a misplaced ref gave %d: %s%s", r.Code, r.Stdout, r.Stderr)
		}
	}
	nothingLeft()

	target.Fork(" "+ref+"\n", b).Do("check 1")
	parent.Do("check 1")

	annotated := target.Run(heapBundle(t, 1).Edit(func(s *specs.Spec) { s.Annotations = map[string]string{"fork-from": ref} }))
	annotated.Do("check 1")
	if shown := target.State(annotated.ID).Annotations["fork-from"]; shown != ref[:keyAt-1] {
		t.Errorf("the state shows the annotation %q", shown)
	}
}

func TestOnlyARunningContainerCanBePrepared(t *testing.T) {
	node, b := newNode(t), heapBundle(t, 1)
	prepare := func(args ...string) result {
		return node.Runm(append([]string{"checkpoint", "--remote-prepare"}, args...)...)
	}
	prepare("nobody").Fails("does not exist")

	c := node.Create(b)
	prepare(c.ID).Fails("start it first")
	node.Runm("start", c.ID).OK()
	c.Expect("ready")
	prepare("--name", "../up", c.ID).Fails("name")
	prepare("--ttl", "0s", c.ID).Fails("more than zero")

	node.Runm("pause", c.ID).OK()
	prepare(c.ID).Fails("resume it")
	node.Runm("resume", c.ID).OK()

	pid := node.State(c.ID).Pid
	must(t, unix.Kill(pid, unix.SIGSTOP))
	prepare(c.ID).Fails("SIGCONT")
	must(t, unix.Kill(pid, unix.SIGCONT))
	c.Do("check 1")

	c.CloseStdin()
	node.AwaitStatus(c.ID, specs.StateStopped)
	prepare(c.ID).Fails("container not running")
	if seeds := node.Seeds(); len(seeds) > 0 {
		t.Errorf("the node has %+v", seeds)
	}
}

func TestWhatCannotBeForkedIsRefusedByName(t *testing.T) {
	node := newNode(t)
	for cause, hold := range map[string]string{
		"a socket of family 16":     `socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 15)`,
		"descriptors on their way":  `(p := socket.socketpair(), socket.send_fds(p[0], [b"x"], [0]))`,
		"/tmp/s has been moved or":  `[(s := socket.socket(socket.AF_UNIX), os.system("rm -f /tmp/s"), s.bind("/tmp/s")) for _ in "12"]`,
		"a dnotify watch on /tmp":   `fcntl.fcntl(os.open("/tmp", os.O_RDONLY), fcntl.F_NOTIFY, fcntl.DN_RENAME)`,
		"which has hung up":         `os.close(os.openpty()[0])`,
		"was not found in the cont": `(os.open("/tmp/w", os.O_CREAT), libc.inotify_add_watch(libc.inotify_init(), b"/tmp/w", 2), os.unlink("/tmp/w"))`,
		"which is of a thread":      `(t := threading.Thread(target=signal.pause, daemon=True), t.start(), open(f"/proc/1/task/{t.native_id}/stat"))`,
		"Linux AIO context":         `libc.syscall(206, 1, ctypes.byref(ctypes.c_ulong()))`,
		"a lease on /tmp/f":         `fcntl.fcntl(os.open("/tmp/f", os.O_CREAT), fcntl.F_SETLEASE, fcntl.F_RDLCK)`,
		"watched with mq_notify":    `libc.mq_notify(libc.mq_open(b"/q", os.O_CREAT, 0o600, None), (ctypes.c_int * 16)(0, 0, 0, 1))`,
		"directory that was delet":  `(os.mkdir("/tmp/d"), os.chdir("/tmp/d"), os.rmdir("/tmp/d"))`,
		"may notify a listener":     `load_filter(110, 0x7fc00000)`,
		"forbids rt_sigreturn":      `load_filter(15, 0)`,
		"forbids seccomp":           `(load_filter(317, 0), load_filter(110, 0))`,
		"confined by Landlock":      `landlock()`,
		"Landlock, whose rules":     `in_thread(landlock)`,
		"segments from modify_ldt":  `libc.syscall(154, 1, (ctypes.c_uint32 * 4)(0, 0, 0xfffff, 0x51), 16)`,
	} {
		t.Run(cause, func(t *testing.T) {
			parent := node.Warm(pythonBundle(t, "holder.py"))
			parent.t = t
			parent.Answers("[held := "+hold+"] and 1", "1")
			nothingLeft := snapshot(t, node)
			r := node.Runm("checkpoint", "--remote-prepare", parent.ID)
			r.t = t
			r.Fails("cannot prepare "+parent.ID, "process 1 (python3)", cause)
			nothingLeft()
			parent.Answers("6 * 7", "42")
		})
	}
	node.AwaitNoSeeds()
}

func TestDryRunListsAllAndKeepsNothing(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py"))
	dryRun := func() result {
		defer snapshot(t, node)()
		return node.Runm("checkpoint", "--remote-prepare", "--dry-run", "--leave-running=false", parent.ID)
	}
	if report := dryRun().OK(); report != "" {
		t.Errorf("a plain program has %q", report)
	}

	parent.Evaluates(`server := socket.create_server(("127.0.0.1", 0)), client := socket.create_connection(server.getsockname())`)
	visitor := node.Start("exec", parent.ID, "sh", "-c", "echo here; read line")
	visitor.Expect("here")
	resets := []string{
		"reset: process 1 (python3) has on fd 3 a listening socket", "has on fd 4 a TCP connection", "(sh) was started by exec",
	}
	expect := func(report string, phrases ...string) {
		t.Helper()
		for _, phrase := range phrases {
			if !strings.Contains(report, phrase) {
				t.Errorf("want %q in:\n%s", phrase, report)
			}
		}
	}
	expect(dryRun().OK(), resets...)

	parent.Evaluates(
		`[os.open("/proc/self/ns/uts", os.O_RDONLY) for _ in range(7)], libc.syscall(206, 1, ctypes.byref(ctypes.c_ulong()))`,
		`os.mkdir("/tmp/d"), subprocess.Popen(["sleep", "1000"], cwd="/tmp/d"), os.rmdir("/tmp/d")`,
	)
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("more, which --dry-run lists")
	r := dryRun()
	r.Fails("refused")
	expect(r.Stdout, append(resets, "on fd 5;", "on fd 11;", "Linux AIO", "(sleep) has a working directory that was deleted")...)

	node.Runm("checkpoint", "--dry-run", parent.ID).Fails("needs --remote-prepare")
	parent.Answers("6 * 7", "42")
	visitor.CloseStdin()
	node.AwaitNoSeeds()
}

func TestChildThatCannotBeMadeLeavesNothing(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	dir, data := volume(t, map[string]string{"digits": "0123456789", "log": ""})
	parent := origin.Warm(newBundle(t, "/app/threads").Edit(data))
	ref := origin.Prepare(parent.ID)
	origin.AwaitDrained(ref)
	three := int64(3)

	nothingLeft := snapshot(t, target)
	for cause, edits := range map[string][]func(*specs.Spec){
		"lacks /data/digits, which the parent had open on fd": nil,
		// Root could write to the log, and the child's user can't.
		"open /data/log: permission denied": {data, func(s *specs.Spec) { s.Process.User.UID = 1000 }},
		"RLIMIT_NOFILE": {data, func(s *specs.Spec) {
			s.Process.Rlimits = []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: 64, Hard: 64}}
		}},
		"pids limit": {data, func(s *specs.Spec) { s.Linux.Resources.Pids = &specs.LinuxPids{Limit: &three} }},
	} {
		must(t, os.Chmod(dir, 0o755))
		b := newBundle(t, "true").Edit(edits...)
		target.Runm("run", "--bundle", b.Dir, "--fork-from", ref, newID()).Fails(cause)
		target.Runm("fork", "--bundle", b.Dir, "--count", "3", ref).Fails(cause)
	}
	target.Runm("fork", "--bundle", filepath.Join(dir, "none"), ref).Fails("config.json")
	nothingLeft()
	parent.Do("threads", "signals", "files")
}
