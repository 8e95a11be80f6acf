//go:build guest

package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

func run(t *testing.T, name string, args ...string) {
	t.Helper()
	if out, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", name, err, out)
	}
}

func program(name string) string { return filepath.Join(os.Getenv("RUNM_TEST_PROGRAMS"), name) }

func awaitUnused(t *testing.T) {
	t.Helper()
	eventually(t, "the module is unused", func() bool {
		count, _ := os.ReadFile("/sys/module/mitosis/refcnt")
		return string(count) == "0\n"
	})
}

func TestBadCallsGetErrors(t *testing.T) {
	run(t, program("badcalls"), hereIP)
	awaitUnused(t)
}

func TestStoreKeepsItsPagesThroughReclaimAndCompaction(t *testing.T) {
	const size = 32 * mib
	device := openDevice(t)
	kept, err := device.NewStore()
	must(t, err)
	defer kept.Close()
	// The gaps that this one leaves give compaction work to do.
	gaps, err := device.NewStore()
	must(t, err)
	buf := make([]byte, size)
	for at := int64(0); at < size; at += 4 * page {
		_, keptErr := kept.WriteAt(buf[:4*page], at)
		_, gapsErr := gaps.WriteAt(buf[:4*page], at)
		must(t, errors.Join(keptErr, gapsErr))
	}
	gaps.Close()

	done := make(chan error)
	go func() {
		done <- errors.Join(os.WriteFile("/proc/sys/vm/compact_memory", []byte("1"), 0), os.WriteFile("/proc/sys/vm/drop_caches", []byte("1"), 0))
	}()
	for running := true; running; {
		select {
		case err := <-done:
			must(t, err)
			running = false
		default:
		}
		_, err := kept.File().ReadAt(buf, 0)
		must(t, err)
	}
}

func TestModuleStaysWhileInUse(t *testing.T) {
	m := here(t)
	child := m.Fork(m.Warm(heap(mib)).Prepare())
	child.Do("check 1 0 1")
	child.Uses("kernel", "local")
	if out, err := exec.Command("rmmod", "mitosis").CombinedOutput(); err == nil || !strings.Contains(string(out), "in use") {
		t.Errorf("rmmod: %v, %s", err, out)
	}
	child.Do("check 1")

	call[None](m, "Reset", None{})
	awaitUnused(t)
	run(t, "rmmod", "mitosis")
	defer run(t, "insmod", os.Getenv("MITOSIS_KO"))
	if err := local.StartDaemon([]string{"--engine", "kernel"}, nil); err == nil || !strings.Contains(err.Error(), "modprobe mitosis") {
		t.Errorf("the kernel engine without its module: %v", err)
	}
}

// expectNoLeak fails if the kernel has lost as much as half a page in each cycle,
// beyond the noise of a running system.
func expectNoLeak(t *testing.T, cycles int, work func(cycles int)) {
	t.Helper()
	lost := func() int64 {
		awaitUnused(t)
		_, bytes, err := testbed.UsedMemory()
		must(t, err)
		return bytes
	}
	work(5) // Caches and pools fill.
	// A leak shows in every round. A cache that grows, as it may on a busy host, does not.
	var err error
	for range 3 {
		before, limit := lost(), int64(max(cycles/2, 200))*page
		work(cycles)
		err = testbed.AwaitFor(testbed.Patience()/30, func() error {
			if growth := lost() - before; growth > limit {
				return fmt.Errorf("%d cycles have lost %d pages", cycles, growth/page)
			}
			return nil
		})
		if err == nil {
			return
		}
		t.Log(err)
	}
	t.Fatal(err)
}

// This takes each of the module's objects through its life, with no container around it.
func TestThousandCyclesLeakNoPage(t *testing.T) {
	expectNoLeak(t, 1000, func(cycles int) { run(t, program("cycles"), hereIP, strconv.Itoa(cycles)) })
}

func TestDaemonsCyclesLeakNoPage(t *testing.T) {
	cycles, err := strconv.Atoi(cmp.Or(os.Getenv("RUNM_TEST_CYCLES"), "10"))
	must(t, err)
	expectNoLeak(t, cycles, func(cycles int) {
		m := here(t)
		parent, node := m.Warm(heap(mib)), libmitosis.Node{Dir: local.node.Dir, Root: local.node.Root}
		for range cycles {
			ref, err := node.Prepare(t.Context(), parent.ID, libmitosis.PrepareOptions{})
			must(t, err)
			child, err := node.Fork(t.Context(), ref, libmitosis.ForkOptions{})
			must(t, err)
			if status, err := child.Wait(); status != 0 || err != nil {
				t.Fatalf("a child ended with %d, %v", status, err)
			}
			must(t, node.Reclaim(t.Context(), ref))
		}
		eventually(t, "the seeds are freed", func() bool { return m.Holds("shadow") == 0 })
		call[None](m, "Reset", None{})
	})
}

func TestSeedHoldsNoLockOfItsParents(t *testing.T) {
	m := here(t)
	parent := m.Warm([]string{"/app/lingers"})
	ref := parent.Prepare()
	parent.Do("relock")
	if m.Holds("shadow") != 1 {
		t.Error("the seed holds no shadow")
	}
	m.Fork(ref).Do("relock")
}

func TestChildEndsThoughItsRobustListIsOutOfReach(t *testing.T) {
	origin, target := there(t), here(t)
	child := target.Fork(origin.Warm([]string{"/app/lingers"}).Prepare())
	child.Do("idle")
	pid := child.State().Pid
	target.Signal(syscall.SIGSTOP)
	must(t, syscall.Kill(pid, syscall.SIGKILL))
	child.ExpectKilled("")
}
