//go:build guest

package kernel

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestPagesComeByRDMAWhileTheOriginsDaemonIsStopped(t *testing.T) {
	const size = 8 * mib
	origin, target := there(t, withRDMA...), here(t, withRDMA...)
	if report := target.Runm("check"); !strings.Contains(report, "engine kernel, transport rdma on rxe0") {
		t.Errorf("check says:\n%s", report)
	}
	parent := origin.Warm(heap(size))
	ref := parent.Prepare()
	parent.Do("fill 2")
	if seed := target.Inspect(ref); seed.RDMABytes < uint64(seed.DescriptorBytes) || seed.FetchedBytes != 0 {
		t.Errorf("with only the descriptor fetched: %+v", seed)
	}
	first, second := target.Fork(ref), target.Fork(ref)
	first.Do("check 1 0 1")
	second.Do("check 1 0 1")
	first.Uses("kernel", "rdma")

	origin.Signal(syscall.SIGSTOP)
	before := target.Inspect(ref)
	first.Do("check 1", "fill 3")
	after := target.Inspect(ref)
	if before.RDMABytes > size/4 || after.RDMABytes < size || after.RDMAReads <= before.RDMAReads || after.Fallbacks != 0 {
		t.Errorf("before the child read its heap: %+v\nand after: %+v", before, after)
	}
	second.Do("check 1")
	if shared := target.Inspect(ref); shared.RDMABytes > after.RDMABytes+size/16 || shared.CacheHits <= after.CacheHits {
		t.Errorf("before its sibling read the same: %+v\nand after: %+v", after, shared)
	}
	origin.Signal(syscall.SIGCONT)
	if seed := origin.Inspect(ref); seed.HeldBytes < size || seed.StoreBytes > size/16 {
		t.Errorf("the origin has copied its seed: %+v", seed)
	}

	next := target.Fork(parent.Prepare())
	next.Do("check 2")
	next.Uses("kernel", "rdma")
	if links := strings.Count(origin.Log(), "RDMA link is offered"); links != 1 {
		t.Errorf("two seeds took %d links", links)
	}
}

func TestPagesFallBackToTCPAndReturnToRDMA(t *testing.T) {
	origin, target := there(t, withRDMA...), here(t, withRDMA...)
	ref := origin.Warm(heap(16 * mib)).Prepare()
	child := target.Fork(ref)
	child.Do("check 1 0 1")

	origin.Shell("rdma link del rxe0")
	child.Do("check 1 1000 50")
	lost := target.Inspect(ref)
	origin.Shell("rdma link add rxe0 type rxe netdev eth0")
	if lost.Transport != "tcp" || lost.Fallbacks == 0 {
		t.Errorf("without the origin's device: %+v", lost)
	}

	page := 1000
	eventually(t, "a fallback has led to a new link", func() bool {
		page += 64
		child.Do(fmt.Sprint("check 1 ", page%4096, " 1"))
		return target.Inspect(ref).Transport == "rdma"
	})
	child.Do("check 1")
	if seed := target.Inspect(ref); seed.RDMABytes < lost.RDMABytes+2*mib {
		t.Errorf("with the device back: %+v", seed)
	}
}

// Each hop stores what it changed, so the last child reads four layers.
func TestEnginesForkFromEachOtherOverManyHops(t *testing.T) {
	for _, c := range []struct {
		name, engine, transport string
		flags                   []string
	}{
		{"rdma", "kernel", "rdma", withRDMA},
		{"kernel without rdma", "kernel", "tcp", nil},
		{"user", "user", "tcp", []string{"--engine", "user"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			machines := []machine{here(t, withRDMA...), there(t, c.flags...)}
			engines := []string{"kernel", c.engine}
			last := machines[0].Warm(heap(4 * mib))
			for hop := 1; hop <= 3; hop++ {
				last = machines[hop%2].Fork(last.Prepare())
				last.Do(fmt.Sprintf("fill %d %d 10", hop+1, hop*100))
				last.Uses(engines[hop%2], c.transport)
			}
			last.Do("check 1 0 100", "check 2 100 10", "check 1 110 90", "check 3 200 10", "check 4 300 10", "check 1 310 700")
		})
	}
}

// cut makes this guest's packets go to nobody, until the test ends.
func cut(m machine) {
	m.Shell("ip neighbour replace " + thereIP + " lladdr 02:00:00:00:00:99 dev eth0")
	m.t.Cleanup(func() { m.Shell("ip neighbour del " + thereIP + " dev eth0") })
}

func TestChildThatLosesItsOriginIsKilledWithAReason(t *testing.T) {
	for name, lose := range map[string]func(origin, target machine){
		"cut link":  func(_, target machine) { cut(target) },
		"dead peer": func(origin, _ machine) { origin.Kill() },
	} {
		t.Run(name, func(t *testing.T) {
			origin, target := there(t, withRDMA...), here(t, withRDMA...)
			ref := origin.Warm(heap(8 * mib)).Prepare()
			child, sibling := target.Fork(ref), target.Fork(ref)
			child.Do("check 1 0 1")
			sibling.Do("check 1 0 1")
			pid := sibling.State().Pid

			// With its own daemon stopped, nothing but the signal can end the wait.
			lose(origin, target)
			target.Signal(syscall.SIGSTOP)
			sibling.Send("check 1")
			eventually(t, "the sibling waits in a fault", func() bool {
				call, _ := os.ReadFile(fmt.Sprintf("/proc/%d/syscall", pid))
				return strings.HasPrefix(string(call), "-1 ")
			})
			must(t, syscall.Kill(pid, syscall.SIGKILL))
			sibling.ExpectKilled("")
			target.Signal(syscall.SIGCONT)

			child.Send("check 1")
			child.ExpectKilled("could not be fetched")
		})
	}
}

func TestReclaimRevokesOnceThePeersChildrenAreGone(t *testing.T) {
	origin, target := there(t, withRDMA...), here(t, withRDMA...)
	ref := origin.Warm(heap(4 * mib)).Prepare()
	near, far := origin.Fork(ref), target.Fork(ref)
	near.Do("check 1 0 1")
	far.Do("check 1 0 1")

	origin.Runm("seed", "reclaim", ref)
	far.Do("check 1")
	if seed := target.Inspect(ref); seed.Fallbacks != 0 || origin.Holds("grant") == 0 {
		t.Errorf("a running child lost its grant: %+v", seed)
	}
	target.Runm("kill", far.ID, "KILL")
	eventually(t, "the grant is revoked", func() bool { return origin.Holds("grant") == 0 })
	near.Do("check 1")
	origin.Runm("kill", near.ID, "KILL")
	eventually(t, "the shadow is let go", func() bool { return origin.Holds("shadow") == 0 })
}

func TestSeedIsDrainedWhenItsParentNeedsTheRoom(t *testing.T) {
	const size = 16 * mib
	origin, target := there(t, withRDMA...), here(t, withRDMA...)
	parent := origin.Warm(heap(size))
	ref := parent.Prepare()
	child := target.Fork(ref)
	child.Do("check 1 0 1")

	origin.Runm("update", "--memory", fmt.Sprint(size+size/2), parent.ID)
	eventually(t, "the seed is drained", func() bool { return origin.Holds("shadow") == 0 })
	if seed := origin.Inspect(ref); seed.HeldBytes != 0 || seed.StoreBytes < size {
		t.Errorf("after the drain: %+v", seed)
	}
	parent.Do("fill 2", "check 2")
	child.Do("check 1")
}

func TestDaemonNamesWhatRDMALacks(t *testing.T) {
	for flags, want := range map[string]string{
		"--rdma mlx5_0":             `no RDMA device "mlx5_0"; this machine has rxe0`,
		"--rdma rxe0 --engine user": "takes the kernel engine",
	} {
		if err := local.StartDaemon(strings.Fields(flags), nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("daemon %s: %v", flags, err)
		}
	}
}
