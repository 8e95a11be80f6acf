package testbed

import (
	"errors"
	"os"
	"os/exec"
	"testing"
	"time"
)

func TestHangStopsProcessesUntilResumed(t *testing.T) {
	node := addNode(t)
	p, err := node.Start(exec.Command("cat"))
	must(t, err)
	defer p.Close()
	resume, err := node.Hang()
	must(t, err)
	must(t, p.Send("hello"))
	if canRun(p.Pid()) {
		t.Error("a process of a hung node runs")
	}
	resume()
	must(t, p.Expect("hello"))
}

func TestCrashKillsAllAndTellsNoPeer(t *testing.T) {
	node, peer := addNode(t), addNode(t)
	ours, theirs := connect(t, node, peer)
	socket, err := ours.File()
	must(t, err)
	cmd := exec.Command("sh", "-c", "echo up; while :; do sleep infinity; done")
	cmd.ExtraFiles = []*os.File{socket}
	p, err := node.Start(cmd)
	must(t, err)
	defer p.Close()
	must(t, errors.Join(p.Expect("up"), socket.Close(), ours.Close()))

	must(t, node.Crash())
	if pids, err := node.Processes(); err != nil || len(pids) > 0 {
		t.Errorf("after the crash: processes %v, %v", pids, err)
	}
	expectSilence(t, theirs, 50*time.Millisecond)
}
