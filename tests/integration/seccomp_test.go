package integration

import (
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func forbidding(calls ...string) func(*specs.Spec) {
	return func(s *specs.Spec) {
		s.Linux.Seccomp = &specs.LinuxSeccomp{DefaultAction: specs.ActAllow, Syscalls: []specs.LinuxSyscall{{Names: calls, Action: specs.ActErrno}}}
	}
}

func TestOwnSeccompFiltersFork(t *testing.T) {
	generations(t, newBundle(t, "/app/filters"), "check", "more")
	generations(t, newBundle(t, "/app/filters").LikeDocker(), "check", "more")
}

func TestFiltersLoadedAsRootBringNoNewPrivs(t *testing.T) {
	node := newNode(t)
	b := newBundle(t, "/app/filters", "root").Edit(withCaps("CAP_SYS_ADMIN", "CAP_SETUID"), func(s *specs.Spec) { s.Process.NoNewPrivileges = false })
	parent := node.Warm(b)
	node.Runm("checkpoint", "--remote-prepare", "--dry-run", parent.ID).Lists("reset: process 1 (filters)", "no_new_privs")
	node.Fork(node.Prepare(parent.ID), b).Do("check", "more")
}

func TestOwnFilterLiesOnTheChildsProfile(t *testing.T) {
	const calls = `[libc.syscall(call) < 0 for call in (102, 104, 110)]` // getuid, getgid, getppid
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py").Edit(forbidding("getuid")))
	parent.Evaluates("load_filter(110, 0x50001)")
	ref := node.Prepare(parent.ID)
	parent.Answers(calls, "[True, False, True]")
	node.Fork(ref, newBundle(t, "true").Edit(forbidding("getgid"))).Answers(calls, "[False, True, True]")
	for call, cause := range map[string]string{"seccomp": "allow the seccomp call", "rseq": "uses rseq"} {
		node.Runm("run", "--bundle", newBundle(t, "true").Edit(forbidding(call)).Dir, "--fork-from", ref, newID()).Fails(cause)
	}
}

func TestStrictModeIsRefused(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(newBundle(t, "/app/filters", "strict"))
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("strict mode")
	parent.Do("ok")
}

func TestSyscallUserDispatchIsRefused(t *testing.T) {
	if !linuxAtLeast(t, 6, 4) {
		t.Skip("ptrace shows syscall user dispatch since Linux 6.4")
	}
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py"))
	parent.Answers(`libc.prctl(59, 1, 0, 0, selector := ctypes.create_string_buffer(1))`, "0")
	node.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("syscall user dispatch")
	parent.Answers("6 * 7", "42")
}
