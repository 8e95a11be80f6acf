package integration

import (
	"fmt"
	"slices"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// generations forks a parent twice, and one of the children in turn. Each must
// pass its check, and then the last command, which may use its state up.
func generations(t *testing.T, b *bundle, check, last string) {
	t.Helper()
	node := newNode(t)
	parent := node.Warm(b)
	ref := node.Prepare(parent.ID)
	parent.Do(check, last)
	for range 2 {
		child := node.Fork(ref, b)
		child.Do(check)
		grandchild := node.Fork(node.Prepare(child.ID), b)
		child.Do(check, last)
		grandchild.Do(check, last)
	}
}

func TestIPCObjectsFork(t *testing.T) {
	generations(t, newBundle(t, "/app/ipc").LikeDocker(), "check", "use")
	generations(t, newBundle(t, "/app/ipc").Edit(func(s *specs.Spec) { s.Process.User = specs.User{UID: 1000, GID: 1000} }), "check", "use")
}

func TestPOSIXTimersFork(t *testing.T) {
	generations(t, newBundle(t, "/app/timers").LikeDocker(), "check", "fire")
}

func TestSharedIPCNamespaceKeepsWhatIsOthers(t *testing.T) {
	origin, target := newNode(t), newNode(t)
	pod := func(n *node) (*container, func(*specs.Spec)) {
		sandbox := n.Warm(pythonBundle(t, "holder.py"))
		path := fmt.Sprintf("/proc/%d/ns/ipc", n.State(sandbox.ID).Pid)
		return sandbox, func(s *specs.Spec) {
			i := slices.IndexFunc(s.Linux.Namespaces, func(n specs.LinuxNamespace) bool { return n.Type == specs.IPCNamespace })
			s.Linux.Namespaces[i].Path = path
		}
	}
	const objects = `[len(open("/proc/sysvipc/" + kind).readlines()) - 1 for kind in ("shm", "sem", "msg")]`

	neighbour, inFirst := pod(origin)
	parent := origin.Warm(newBundle(t, "/app/ipc", "shm").Edit(inFirst))
	neighbour.Evaluates("libc.shmget(1, 1, 0o1600), libc.semget(1, 1, 0o1600), libc.msgget(1, 0o1600)")
	ref := origin.Prepare(parent.ID)
	origin.Runm("run", "--bundle", newBundle(t, "true").Edit(inFirst).Dir, "--fork-from", ref, newID()).Fails("is taken", "IPC namespace of its own")
	parent.Do("check")

	sandbox, inSecond := pod(target)
	tooFew := newBundle(t, "true").Edit(inSecond, func(s *specs.Spec) {
		s.Process.Rlimits[0] = specs.POSIXRlimit{Type: "RLIMIT_NOFILE", Soft: 12, Hard: 12}
	})
	target.Runm("run", "--bundle", tooFew.Dir, "--fork-from", ref, newID()).Fails("RLIMIT_NOFILE")
	sandbox.Answers(objects, "[0, 0, 0]")
	child := target.Fork(ref, newBundle(t, "true").Edit(inSecond))
	child.Do("check")
	sandbox.Answers(objects, "[2, 0, 0]")
	child.Do("use")

	neighbour.Evaluates("libc.shmat(libc.shmget(0x1234, 0, 0), None, 0)")
	origin.Runm("checkpoint", "--remote-prepare", parent.ID).Fails("shared memory segment 0, which others may share")
	_, inThird := pod(origin)
	r := origin.Runm("checkpoint", "--remote-prepare", "--dry-run", origin.Warm(newBundle(t, "/app/ipc").Edit(inThird)).ID)
	r.Fails("refused")
	r.Lists("semaphore set", "System V message queue", "message queue /named", "IPC namespace of its own")
}
