package integration

import (
	"bytes"
	"fmt"
	"strconv"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

func TestCrowdOfOpensTakesFewOfTheDaemonsThreads(t *testing.T) {
	const threads = 400
	origin, target := newNode(t), newNode(t)
	target.StopDaemon()
	target.StartDaemon("--patience", "1h")
	b := newBundle(t, "/app/crowd", strconv.Itoa(threads)).Edit(func(s *specs.Spec) { s.Process.Rlimits = nil })
	crowdOf := func(parents *node) *container {
		child := target.Fork(parents.Prepare(parents.Warm(b).ID), b)
		child.Do("null", "null") // From now on it has the memory that this takes.
		return child
	}
	stuck, local := crowdOf(origin), crowdOf(target)

	origin.CutLink()
	defer origin.MendLink()
	stuck.Send("big")
	dir := procfs.Process(target.State(stuck.ID).Pid)
	eventually(t, func() error {
		if n := countCalls(dir, unix.SYS_OPENAT); n < threads {
			return fmt.Errorf("%d threads wait to open the file", n)
		}
		return nil
	})
	local.Send("big")
	if n := countCalls(procfs.Process(target.DaemonPid()), unix.SYS_READ); n > threads/4 {
		t.Errorf("%d of the daemon's threads wait for them", n)
	}
	target.Runm("delete", "--force", stuck.ID).OK()
	local.Expect("ok")
}

// countCalls returns how many threads of a process sleep in a system call.
func countCalls(dir procfs.Dir, number int) (n int) {
	tids, _ := dir.Numbers("task")
	for _, tid := range tids {
		if call, _ := dir.Read(fmt.Sprintf("task/%d/syscall", tid)); bytes.HasPrefix(call, fmt.Append(nil, number, " ")) {
			n++
		}
	}
	return n
}
