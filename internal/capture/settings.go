package capture

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

// tileData is the XSAVE component that holds the AMX registers.
const tileData = 18

// changed returns now, or nil if that is what was given.
func changed[T comparable](now, given T) *T {
	if now == given {
		return nil
	}
	return &now
}

// numberIn reads a file that holds one number.
func numberIn(dir procfs.Dir, name string, base int) (int, error) {
	b, err := dir.Read(name)
	if err != nil {
		return 0, err
	}
	n, err := strconv.ParseInt(strings.TrimSpace(string(b)), base, 64)
	return int(n), err
}

// inquiry makes calls that read settings, and keeps the first failure.
type inquiry struct {
	*caller
	err error
}

// get returns a call's result, or fallback if this kernel has no such setting.
func (q *inquiry) get(fallback uint64, nr uintptr, args ...uint64) uint64 {
	if q.err != nil {
		return fallback
	}
	result, err := q.call(nr, args...)
	if !q.check(err) {
		return fallback
	}
	return result
}

// read returns the int that a call writes to the buffer, or 0.
func (q *inquiry) read(nr uintptr, args ...uint64) uint32 {
	if q.err != nil {
		return 0
	}
	words, err := q.ask(nr, args...)
	if !q.check(err) {
		return 0
	}
	return uint32(words[0])
}

func (q *inquiry) check(err error) bool {
	if err != nil && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS) && !errors.Is(err, unix.EPERM) {
		q.err = fmt.Errorf("read a setting: %w", err)
	}
	return err == nil
}

// describeSettings reads those of a thread's settings that /proc shows.
func (j *job) describeSettings(t *thread, out *descriptor.ThreadSettings) error {
	personality, err := numberIn(t.dir, "personality", 16)
	out.Personality = changed(uint32(personality), j.parent.Personality)

	control := func(key, disabled, forced string) int {
		if !t.status.Has(key) {
			return 0
		}
		switch t.status.Text(key) {
		case disabled:
			return unix.PR_SPEC_DISABLE
		case forced:
			return unix.PR_SPEC_FORCE_DISABLE
		}
		return 0
	}
	out.StoreBypass = control("Speculation_Store_Bypass", "thread mitigated", "thread force mitigated")
	out.IndirectBranch = control("SpeculationIndirectBranch", "conditional disabled", "conditional force disabled")
	return err
}

// askSettings reads those that only the thread can tell. Each call adds to the
// pause, so only a dry run looks for what is not carried.
func (j *job) askSettings(c *caller, p *process, out *descriptor.ThreadSettings) error {
	q := &inquiry{caller: c}
	out.Securebits = uint32(q.get(0, unix.SYS_PRCTL, unix.PR_GET_SECUREBITS))
	out.NoTSC = q.read(unix.SYS_PRCTL, unix.PR_GET_TSC, c.buffer()) == unix.PR_TSC_SIGSEGV
	// The parent of a child's init may be a thread that ends at once.
	if p != j.tree.init() {
		out.DeathSignal = int(q.read(unix.SYS_PRCTL, unix.PR_GET_PDEATHSIG, c.buffer()))
	}
	if !j.dry {
		return q.err
	}

	const getCPUID = 0x1011
	resetIf := func(condition bool, what string) {
		if condition {
			j.reset(p, fmt.Sprintf("has in thread %d %s, which a child does not get", c.id(), what))
		}
	}
	resetIf(p == j.tree.init() && q.read(unix.SYS_PRCTL, unix.PR_GET_PDEATHSIG, c.buffer()) != 0, "a signal for the death of the runtime")
	resetIf(q.read(unix.SYS_GET_MEMPOLICY, c.buffer()) != 0, "a NUMA policy")
	resetIf(q.get(1, unix.SYS_ARCH_PRCTL, getCPUID) == 0, "CPUID faulting")
	resetIf(q.get(unix.PR_MCE_KILL_DEFAULT, unix.SYS_PRCTL, unix.PR_MCE_KILL_GET) != unix.PR_MCE_KILL_DEFAULT, "a policy for memory failures")
	resetIf(q.get(0, unix.SYS_PRCTL, unix.PR_GET_IO_FLUSHER) != 0, "the mark of an I/O flusher")
	return q.err
}

// describeProcessSettings reads those that a shadow may not have.
func (j *job) describeProcessSettings(c *caller, p *process) error {
	out, q := &p.out.Settings, &inquiry{caller: c}
	out.Subreaper = q.read(unix.SYS_PRCTL, unix.PR_GET_CHILD_SUBREAPER, c.buffer()) != 0
	out.MDWE = uint32(q.get(0, unix.SYS_PRCTL, unix.PR_GET_MDWE))
	if p.status.Has("VmLck") && p.status.Text("VmLck") != "0 kB" {
		j.reset(p, "has locked memory, which is not locked in a child")
	}
	score, err := numberIn(p.dir, "oom_score_adj", 10)
	out.OOMScore = changed(score, j.given.oomScore)
	return errors.Join(q.err, err)
}

// describeInheritedSettings reads the rest.
func describeInheritedSettings(c *caller, p *process) error {
	const getPermitted, defaultCoreFilter = 0x1022, 0x33
	out, q := &p.out.Settings, &inquiry{caller: c}
	out.THPDisable = uint32(q.get(0, unix.SYS_PRCTL, unix.PR_GET_THP_DISABLE))
	out.MergeAll = q.get(0, unix.SYS_PRCTL, unix.PR_GET_MEMORY_MERGE) != 0
	out.AMX = q.read(unix.SYS_ARCH_PRCTL, getPermitted, c.buffer())&(1<<tileData) != 0
	if filter, err := numberIn(c.dir, "coredump_filter", 16); err == nil { // The kernel may have no core dumps.
		out.CoreFilter = changed(filter, defaultCoreFilter)
	}
	// Reading into no buffer fails only if there is something to read.
	if q.get(0, unix.SYS_MODIFY_LDT, 0, 0, 8) != 0 {
		return p.refuse("has segments from modify_ldt", "make them after the fork")
	}
	return q.err
}
