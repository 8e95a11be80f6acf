package resume

import (
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/stub"
)

// petitioner asks for settings that the kernel may deny. It has the rights of the
// bundle's process, so a child gets those that a cold start would have got.
type petitioner struct {
	p      *stub.Program
	policy *confine.Policy
	own    [2]unix.CapUserData
	asking bool
}

// ask adds a call that may fail, unless the bundle's profile forbids it.
func (q *petitioner) ask(what string, nr uintptr, args ...uint64) {
	if !q.policy.Filter.Allows(nr, args...) {
		return
	}
	words := make([]any, len(args))
	for i, arg := range args {
		words[i] = arg
	}
	q.call(what, nr, words...)
}

func (q *petitioner) call(what string, nr uintptr, args ...any) {
	if !q.asking {
		q.asking = true
		setEffective(q.p, q.own, q.policy.Creds.Caps.Permitted)
	}
	q.p.Call(what, nr, args...).Tolerate(unix.EPERM, unix.EACCES, unix.EINVAL)
}

// done takes back the stub's own rights.
func (q *petitioner) done() {
	if q.asking {
		setEffective(q.p, q.own, ^uint64(0))
	}
}

// planSettings gives a thread those that may take a right, before it drops any.
func planSettings(p *stub.Program, s *descriptor.ThreadSettings, policy *confine.Policy, own [2]unix.CapUserData) {
	const ofThread = 1
	q := &petitioner{p: p, policy: policy, own: own}
	defer q.done()
	if s.Personality != nil {
		q.ask("set the personality", unix.SYS_PERSONALITY, uint64(*s.Personality))
	}
	if s.TimerSlack != 0 {
		q.ask("set the timer slack", unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, s.TimerSlack)
	}
	if s.Affinity != nil {
		q.ask("set the CPU affinity", unix.SYS_SCHED_SETAFFINITY, 0, uint64(len(s.Affinity)), p.Bytes(s.Affinity))
	}
	if s.IOPriority != nil {
		q.ask("set the I/O priority", unix.SYS_IOPRIO_SET, ofThread, 0, uint64(*s.IOPriority))
	}
	if s.Nice != nil {
		q.ask("set the nice value", unix.SYS_SETPRIORITY, unix.PRIO_PROCESS, 0, uint64(*s.Nice))
	}
	if s.Scheduler != nil {
		q.ask("set the scheduling policy", unix.SYS_SCHED_SETSCHEDULER, 0, uint64(s.Scheduler.Policy), p.Words(uint64(s.Scheduler.Priority)))
	}
}

// planRestraints gives a thread those that take no right. It comes after the last
// change of ids, which would clear the signal.
func planRestraints(p *stub.Program, s *descriptor.ThreadSettings, isInit bool) {
	if s.DeathSignal != 0 && !isInit {
		p.Call("set the parent-death signal", unix.SYS_PRCTL, unix.PR_SET_PDEATHSIG, s.DeathSignal)
	}
	if s.NoTSC {
		p.Call("forbid rdtsc", unix.SYS_PRCTL, unix.PR_SET_TSC, unix.PR_TSC_SIGSEGV)
	}
	for which, control := range []int{unix.PR_SPEC_STORE_BYPASS: s.StoreBypass, unix.PR_SPEC_INDIRECT_BRANCH: s.IndirectBranch} {
		if control == unix.PR_SPEC_DISABLE || control == unix.PR_SPEC_FORCE_DISABLE {
			// These errors mean that this node does not leave it to threads.
			p.Call("limit speculation", unix.SYS_PRCTL, unix.PR_SET_SPECULATION_CTRL, which, control).Tolerate(unix.ENXIO, unix.EPERM)
		}
	}
}

// settingFile is a file in a stub's /proc directory, and what it is to hold. The
// container's own /proc is not to be trusted with that.
type settingFile struct {
	*os.File
	value string
}

// openSettingFiles sets settingFiles. The caller closes them, even after an error.
func (s *subject) openSettingFiles() error {
	for name, value := range map[string]*int{"oom_score_adj": s.Settings.OOMScore, "coredump_filter": s.Settings.CoreFilter} {
		if value == nil {
			continue
		}
		f, err := os.OpenFile(procfs.Process(s.stub.Pid).Path(name), os.O_WRONLY, 0)
		if err != nil {
			return fmt.Errorf("set the child's %s: %w", name, err)
		}
		s.settingFiles = append(s.settingFiles, settingFile{f, strconv.Itoa(*value)})
	}
	return nil
}

func (s *subject) closeSettingFiles() {
	for _, f := range s.settingFiles {
		f.Close()
	}
}

// planSettingFiles comes before the program's descriptors, which may leave no room.
func planSettingFiles(p *stub.Program, files []settingFile, policy *confine.Policy, own [2]unix.CapUserData) {
	q := &petitioner{p: p, policy: policy, own: own}
	defer q.done()
	for _, f := range files {
		fd := p.Pass(f.File)
		q.call("write to "+f.Name(), unix.SYS_WRITE, fd, f.value, len(f.value))
		closeFD(p, fd)
	}
}

// planProcessSettings comes once all memory is mapped, which MDWE would hinder.
func planProcessSettings(p *stub.Program, settings *descriptor.ProcessSettings, policy *confine.Policy, own [2]unix.CapUserData) {
	const requestPermission, tileData = 0x1023, 18
	if settings.Subreaper {
		p.Call("become a subreaper", unix.SYS_PRCTL, unix.PR_SET_CHILD_SUBREAPER, 1)
	}
	if settings.THPDisable != 0 {
		p.Call("disable huge pages", unix.SYS_PRCTL, unix.PR_SET_THP_DISABLE, 1, settings.THPDisable&^1)
	}
	if settings.MDWE != 0 {
		p.Call("deny memory that is both written and executed", unix.SYS_PRCTL, unix.PR_SET_MDWE, settings.MDWE)
	}
	if settings.AMX {
		p.Call("ask for the AMX registers", unix.SYS_ARCH_PRCTL, requestPermission, tileData)
	}

	if settings.MergeAll {
		q := &petitioner{p: p, policy: policy, own: own}
		q.ask("offer memory to KSM", unix.SYS_PRCTL, unix.PR_SET_MEMORY_MERGE, 1)
		q.done()
	}
}
