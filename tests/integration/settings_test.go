package integration

import (
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

func TestSettingsFork(t *testing.T) {
	b := newBundle(t, "/app/settings").Edit(withCaps("CAP_SYS_NICE", "CAP_SETPCAP"), func(s *specs.Spec) { s.Process.NoNewPrivileges = false })
	generations(t, b, "check", "orphan")
}

func TestSettingsYieldToTheChildsBundle(t *testing.T) {
	const settings = `os.nice(0), os.sched_getscheduler(0), libc.syscall(252, 1, 0), hex(libc.personality(ctypes.c_ulong(0xffffffff))), int(open("/proc/self/oom_score_adj").read())`
	given := func(policy specs.LinuxSchedulerPolicy, nice int32, io, oom int) func(*specs.Spec) {
		return func(s *specs.Spec) {
			s.Process.Scheduler = &specs.Scheduler{Policy: policy, Nice: nice}
			s.Process.IOPriority = &specs.LinuxIOPriority{Class: specs.IOPRIO_CLASS_BE, Priority: io}
			s.Process.OOMScoreAdj = &oom
		}
	}
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py").Edit(withCaps("CAP_SYS_NICE"), given(specs.SchedBatch, 5, 5, 500)))
	modest := newBundle(t, "true").LikeDocker().Edit(given(specs.SchedOther, 2, 2, 200))
	node.Fork(node.Prepare(parent.ID), modest).Answers(settings, "(2, 0, 16386, '0x0', 200)")

	// Docker's profile forbids that personality, and the I/O class takes a capability.
	parent.Evaluates(`os.nice(-10), libc.syscall(251, 1, 0, 1 << 13), libc.personality(0x40000), open("/proc/self/oom_score_adj", "wb", 0).write(b"600")`)
	ref := node.Prepare(parent.ID)
	node.Fork(ref, modest).Answers(settings, "(2, 0, 16386, '0x0', 600)")
	node.Fork(ref, newBundle(t, "true").Edit(withCaps("CAP_SYS_NICE"))).Answers(settings, "(-5, 0, 8192, '0x40000', 600)")
}

func TestDryRunListsSettingsThatAreReset(t *testing.T) {
	node := newNode(t)
	parent := node.Warm(pythonBundle(t, "holder.py"))
	parent.Evaluates(`libc.prctl(1, 9), libc.prctl(33, 1, 1, 0, 0), libc.mlock(locked := ctypes.create_string_buffer(1), 1)`)
	node.Runm("checkpoint", "--remote-prepare", "--dry-run", parent.ID).Lists("death of the runtime", "memory failures", "locked memory")
}
