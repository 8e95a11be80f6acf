package capture

import (
	"errors"
	"fmt"
	"math/bits"
	"path/filepath"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/procfs"
)

// given is what the parent began with, where its bundle need not say.
type given struct {
	cpus     int // how many
	oomScore int
}

func findGiven(parent *Parent) given {
	g := given{cpus: countCPUs(parent.Cgroups)}
	if parent.OOMScore != nil {
		g.oomScore = *parent.OOMScore
	} else if stat, err := procfs.Process(parent.Pid).Stat(); err == nil {
		// Its shim, or whoever else ran it, has most likely handed that down.
		g.oomScore, _ = numberIn(procfs.Process(stat.Parent()), "oom_score_adj", 10)
	}
	return g
}

// countCPUs counts those of the nearest cpuset, or else of the machine.
func countCPUs(cgroups map[string]string) (count int) {
	path, file := cgroups["cpuset"], "cpuset.effective_cpus"
	if path == "" {
		path, file = cgroups[""], "cpuset.cpus.effective"
	}
	var list []byte
	for ; len(list) == 0 && strings.HasPrefix(path, host.CgroupRoot); path = filepath.Dir(path) {
		list, _ = procfs.Dir(path).Read(file)
	}
	if len(list) == 0 {
		list, _ = procfs.Dir("/sys/devices/system/cpu").Read("online")
	}
	for run := range strings.SplitSeq(strings.TrimSpace(string(list)), ",") {
		first, last, _ := strings.Cut(run, "-")
		from, _ := strconv.Atoi(first)
		to, _ := strconv.Atoi(last)
		count += max(from, to) - from + 1
	}
	return count
}

// describeScheduling reads what a thread has changed of its share of the machine.
func (j *job) describeScheduling(p *process, t *thread, out *descriptor.ThreadSettings) error {
	const ofThread, defaultSlack, niceBase = 1, 50_000, 20
	attr, attrErr := unix.SchedGetAttr(t.tid, 0)
	inverse, niceErr := unix.Getpriority(unix.PRIO_PROCESS, t.tid)
	slack, slackErr := numberIn(procfs.Process(t.tid), "timerslack_ns", 10)
	cpus, count, cpusErr := affinity(t.tid)
	if err := errors.Join(attrErr, niceErr, slackErr, cpusErr); err != nil {
		return fmt.Errorf("read its scheduling: %w", err)
	}

	bundle := &j.parent.Scheduler
	if attr.Policy != unix.SCHED_DEADLINE {
		out.Scheduler = changed(schedulerOf(attr), schedulerOf(bundle))
	} else if bundle.Policy != unix.SCHED_DEADLINE {
		j.reset(p, fmt.Sprintf("has in thread %d SCHED_DEADLINE, which a child does not get", t.id()))
	}
	out.Nice = changed(niceBase-inverse, int(bundle.Nice))
	if priority, _, errno := unix.Syscall(unix.SYS_IOPRIO_GET, ofThread, uintptr(t.tid), 0); errno == 0 {
		out.IOPriority = changed(int(priority), j.parent.IOPriority)
	}
	if slack != defaultSlack {
		out.TimerSlack = uint64(slack)
	}
	if count < j.given.cpus {
		out.Affinity = cpus
	}
	return nil
}

func schedulerOf(attr *unix.SchedAttr) descriptor.Scheduler {
	s := descriptor.Scheduler{Policy: attr.Policy, Priority: attr.Priority}
	if attr.Flags&unix.SCHED_FLAG_RESET_ON_FORK != 0 {
		s.Policy |= unix.SCHED_RESET_ON_FORK
	}
	return s
}

func affinity(tid int) (mask []byte, count int, _ error) {
	const maxCPUs = 8192
	mask = make([]byte, maxCPUs/8)
	n, _, errno := unix.Syscall(unix.SYS_SCHED_GETAFFINITY, uintptr(tid), uintptr(len(mask)), uintptr(unsafe.Pointer(&mask[0])))
	if errno != 0 {
		return nil, 0, errno
	}
	for _, b := range mask[:n] {
		count += bits.OnesCount8(b)
	}
	return mask[:n], count, nil
}
