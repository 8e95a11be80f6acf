//go:build engines

package engines

import (
	"slices"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

// shimName is as much of the shim's name as a process can have.
const shimName = "containerd-shim"

func TestShimCrashAtAnyStepLeavesNothing(t *testing.T) {
	e, name := startCtr(t, newest), unique("seed")
	parent := warm(t, e, "warm")
	parent.prepare(t, name)
	dirs := []string{shimRoot, "/run/runm"}

	// round forks a child, and removes it as a user would.
	round := func(step int) (catch testbed.Catch) {
		t.Run("", func(t *testing.T) {
			trap := testbed.Trap{Pids: []int{e.daemon.cmd.Process.Pid}, Offspring: true, Name: shimName, At: step}
			closeTrap, err := trap.Set(testbed.Kill)
			must(t, err)
			child, failed := e.run(t, webImage, "fork-from="+name)
			catch, err = closeTrap()
			must(t, err)
			if t.Logf("step %d, %s: %v", step, catch.Call, failed); catch.Pid == 0 {
				must(t, failed)
				child.awaitServer(t)
				answers(t, child, "warm")
			}
		})
		answers(t, parent, "warm")
		return catch
	}

	steps, err := testbed.ChooseSteps(round(0).Steps)
	must(t, err)
	before, err := testbed.IdleCensus(dirs...)
	must(t, err)
	struck := 0
	for batch := range slices.Chunk(steps, 16) {
		for _, step := range batch {
			if round(step).Pid != 0 {
				struck++
			}
		}
		must(t, before.AwaitNoMore(dirs...))
	}
	if round(0); struck == 0 {
		t.Error("no fault struck")
	}
}
