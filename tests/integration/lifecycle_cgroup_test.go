package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// statsLine is a line of `runm events`.
type statsLine struct {
	Type, ID string
	Data     struct {
		Memory struct{ Usage struct{ Limit int64 } }
		Pids   struct{ Current, Limit int64 }
	}
}

func TestLifecyclePauseAndResume(t *testing.T) {
	node := newBareNode(t)
	c := runSh(t, node)
	node.Runm("resume", c.ID).Fails("container not paused")

	node.Runm("pause", c.ID).OK()
	wantSame(t, "status", node.State(c.ID).Status, "paused")
	node.Runm("exec", c.ID, "true").Fails("cannot exec in a paused container")
	waiting := node.Start("exec", "--ignore-paused", c.ID, "echo", "thawed")
	// Under cgroup v2, a command that reads the status in the midst of a resume
	// times out, as runc's does. This one has read it once it is in the cgroup.
	eventually(t, func() error {
		var pids []int
		if node.Runm("ps", "--format", "json", c.ID).JSON(&pids); len(pids) < 2 {
			return fmt.Errorf("the container has only %v", pids)
		}
		return nil
	})

	node.Runm("resume", c.ID).OK()
	waiting.Expect("thawed")
	waiting.ExpectExit(0)
	wantSame(t, "answer", c.Ask("echo back"), "back")
}

func TestLifecycleUpdateChangesOnlyWhatIsGiven(t *testing.T) {
	node := newBareNode(t)
	id := runSh(t, node).ID
	wantLimits := func(memory, pids int64) {
		t.Helper()
		var stats statsLine
		node.Runm("events", "--stats", id).JSON(&stats)
		wantSame(t, "memory limit", stats.Data.Memory.Usage.Limit, memory)
		wantSame(t, "pids limit", stats.Data.Pids.Limit, pids)
	}

	node.Runm("update", id, "--memory", "64M", "--pids-limit", "20").OK()
	wantLimits(64<<20, 20)

	file := filepath.Join(t.TempDir(), "resources.json")
	must(t, os.WriteFile(file, []byte(`{"pids": {"limit": 30}, "memory": {"limit": 0}}`), 0o600))
	node.Runm("update", "--resources", file, id).OK()
	wantLimits(64<<20, 30)

	node.Runm("update", id, "--memory", "lots").Fails("invalid value for memory")
	node.Runm("update", id, "--memory", "32M", "--cpu-period", "1").Fails("invalid argument")
	wantLimits(64<<20, 30)

	node.Runm("update", id, "--pids-limit", "-1").OK()
	wantLimits(64<<20, 0)
}

func TestLifecycleEventsReportStatsAndOOM(t *testing.T) {
	node := newBareNode(t)
	c := runSh(t, node, func(s *specs.Spec) {
		s.Linux.Resources.Memory = &specs.LinuxMemory{Limit: new(int64(32 << 20)), Swap: new(int64(32 << 20))}
	})
	events := node.Start("events", "--interval", "20ms", c.ID)
	var first statsLine
	must(t, json.Unmarshal([]byte(events.ReadLine()), &first))
	wantSame(t, "event", fmt.Sprint(first.Type, " ", first.ID, " ", first.Data.Pids.Current), "stats "+c.ID+" 1")

	wantSame(t, "status of a hog", c.Ask("dd if=/dev/zero of=/dev/null bs=64M count=1; echo $?"), "137")
	node.Runm("delete", "--force", c.ID).OK()
	rest := events.Rest()
	if oom := fmt.Sprintf(`{"type":"oom","id":%q}`, c.ID); !slices.Contains(rest, oom) {
		t.Fatalf("no %s among %d events", oom, len(rest))
	}
	events.ExpectExit(0)
}

func TestLifecycleDeviceRulesHold(t *testing.T) {
	c := runSh(t, newBareNode(t), func(s *specs.Spec) {
		s.Linux.Devices = []specs.LinuxDevice{{Path: "/dev/unlisted", Type: "c", Major: 240, Minor: 0}}
	})
	if answer := c.Ask("cat /dev/unlisted 2>&1"); !strings.Contains(answer, "Operation not permitted") {
		t.Fatalf("opening a device that no rule allows gave %q", answer)
	}
}
