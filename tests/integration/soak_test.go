package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

const (
	forksPerCycle = 100
	// heapSlack is how much of a daemon's heap may be garbage at one time, and not at another.
	heapSlack = 16 * mib
	// recordSlack is the same for its records, which are rewritten when they have doubled.
	recordSlack = 256 << 10
)

// One seed lasts throughout, and each cycle has another of its own.
func TestSoakEndsWithWhatItBeganWith(t *testing.T) {
	forks, _ := numbers(t, "RUNM_TEST_FORKS", "200")
	t.Setenv("GOGC", "25") // Else garbage would hide a leak.
	origin, target := newNode(t), newNode(t)
	plain, rich := heapBundle(t, 1), newBundle(t, "/app/bystander").LikeDocker()
	slow := newBundle(t, "/app/bystander").LikeDocker().Edit(goes("libcontainer"))
	lasting, parent := origin.Prepare(origin.Warm(plain).ID), origin.Warm(rich)

	fork := func(n *node, count int, answer string, args ...string) {
		said := n.Runm(append([]string{"fork", "--count", fmt.Sprint(count), "--parallel", "4"}, args...)...).OK()
		if right := strings.Count(said+"\n", answer+"\n"); right != count {
			t.Fatalf("%d children of %d are right:\n%s", right, count, said)
		}
	}
	cycle := func() {
		fork(origin, 45, "pid 1 is right", lasting)
		fork(target, 35, "pid 1 is right", "--bundle", plain.Dir, lasting)
		ref := origin.Prepare(parent.ID, "--name", "soak")
		fork(origin, 6, "ok", ref)
		fork(target, 6, "ok", "--bundle", rich.Dir, ref)
		for range 4 {
			fork(origin, 1, "ok", "soak")
		}
		for _, n := range []*node{origin, target} {
			for _, b := range []*bundle{rich, slow} {
				wantSame(t, "the child's answer", n.Runm("run", "--bundle", b.Dir, "--fork-from", ref, newID()).OK(), "ok")
			}
		}
		target.Runm("seed", "reclaim", ref).OK()
	}

	dirs := []string{origin.Root, origin.Dir, target.Root, target.Dir}
	measure := func(when string) (testbed.Census, [2]daemonMemory) {
		eventually(t, func() error {
			if seeds := len(origin.LocalSeeds()) + len(target.LocalSeeds()); seeds != 2 {
				return fmt.Errorf("the nodes have %d seeds", seeds)
			}
			return nil
		})
		census, err := testbed.IdleCensus(dirs...)
		must(t, err)
		memory := [2]daemonMemory{origin.Memory(), target.Memory()}
		t.Logf("%s: %d processes, %d descriptors, %d mounts, %d cgroups, %d files; the daemons have %+v", when,
			census.Total("process"), census.Total("descriptor"), census.Total("mount"), census.Total("cgroup"), census.Total("file"), memory)
		return census, memory
	}

	cycles := int(forks+forksPerCycle-1) / forksPerCycle
	for range min(1+cycles/10, 10) {
		cycle()
	}
	before, had := measure("before")
	for done := 1; done <= cycles; done++ {
		if cycle(); done%100 == 0 && done < cycles {
			measure(fmt.Sprint("after ", done*forksPerCycle, " forks"))
		}
	}
	_, has := measure(fmt.Sprint("after ", cycles*forksPerCycle, " forks"))
	must(t, before.AwaitNoMore(dirs...))
	for i := range has {
		if has[i].Private > had[i].Private+heapSlack || has[i].Files > had[i].Files+recordSlack {
			t.Errorf("a daemon's memory has grown from %+v to %+v", had[i], has[i])
		}
	}
	parent.Do("check")
}

// daemonMemory is in bytes. Files are the stores and the records.
type daemonMemory struct{ Private, Files int64 }

func (n *node) Memory() (m daemonMemory) {
	n.t.Helper()
	dir := fmt.Sprint("/proc/", n.DaemonPid())
	status, err := testbed.ReadCounters(dir + "/status")
	must(n.t, err)
	m.Private = status["RssAnon"] + status["VmPTE"]

	fds, _ := filepath.Glob(dir + "/fd/*") // The pattern is valid.
	counted := make(map[uint64]bool)
	for _, fd := range fds {
		var st unix.Stat_t
		if link, _ := os.Readlink(fd); strings.HasPrefix(link, "/memfd:") && unix.Stat(fd, &st) == nil && !counted[st.Ino] {
			m.Files, counted[st.Ino] = m.Files+st.Blocks*512, true
		}
	}
	return m
}
