package resume

import (
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/stub"
)

const (
	archSetGS = 0x1001
	archSetFS = 0x1002

	threadFlags = unix.CLONE_VM | unix.CLONE_FS | unix.CLONE_FILES | unix.CLONE_SIGHAND | unix.CLONE_THREAD | unix.CLONE_SYSVSEM
)

// planThreads is the stub's last program. Every thread is made while the stub
// can still choose ids, and is confined before any of them runs the program.
func planThreads(p *stub.Program, process *descriptor.Process, policy *confine.Policy, stubCaps [2]unix.CapUserData, pause func()) {
	n := len(process.Threads)
	changed, sealed, dropped, started := p.Barrier(n), p.Barrier(n), p.Barrier(n), p.Barrier(n)
	var needed uint64
	for i := range process.Threads {
		caps := threadCreds(&process.Threads[i], policy.Creds).Caps
		needed |= caps.Bounding | caps.Inheritable
	}
	policy = policy.Narrow(p, needed)
	filters := newOwnFilters(p, process)
	run := func(t *descriptor.Thread) {
		main := t.ID == process.ID
		creds := threadCreds(t, policy.Creds)
		planThread(p, t)
		planPendingFor(p, process.ID, t)
		planSettings(p, &t.Settings, policy, stubCaps)
		policy.Become(p, creds)
		planRestraints(p, &t.Settings, process.ID == 1)
		changed()
		if main {
			planDumpable(p, process)
			planPOSIXTimers(p, process.POSIXTimers, host.ChoosesTimerIDs())
			planOwners(p, process.FDs)
			policy.Seal(p)
			planRingCheck(p, process)
		}
		sealed()
		policy.Drop(p, creds)
		dropped()
		if main {
			pause()
			planTimers(p, process)
			closeFD(p, p.Control())
		}
		started()
		planRseq(p, t)
		filters.plan(t)
		p.Sigreturn(signalFrame(p, t))
	}

	p.Trim()
	for i := range process.Threads[1:] {
		t := &process.Threads[1+i]
		// struct clone_args, up to set_tid and set_tid_size.
		const size = 80
		args := p.Words(threadFlags, 0, 0, 0, 0, 0, 0, 0, p.Words(uint64(t.ID)), 1)
		p.Thread("start thread "+strconv.Itoa(t.ID)+" (is the bundle's pids limit too low?)", args, size, func() { run(t) })
	}
	run(&process.Threads[0])
}

// planThread restores what the kernel knows of a thread, but for its registers.
func planThread(p *stub.Program, t *descriptor.Thread) {
	p.Call("name a thread", unix.SYS_PRCTL, unix.PR_SET_NAME, t.Name)
	p.Call("set the thread pointer", unix.SYS_ARCH_PRCTL, archSetFS, t.Registers.FSBase)
	if t.Registers.GSBase != 0 {
		p.Call("set the GS base", unix.SYS_ARCH_PRCTL, archSetGS, t.Registers.GSBase)
	}
	p.Call("set the tid address", unix.SYS_SET_TID_ADDRESS, t.ClearTID)
	if t.RobustList != 0 {
		p.Call("set the robust list", unix.SYS_SET_ROBUST_LIST, t.RobustList, t.RobustListLen)
	}
	if word := priorityLock(&t.Registers); word != 0 {
		const waitPrivate = 128
		p.Call("read a lock", unix.SYS_FUTEX, word, waitPrivate, 0, p.Words(0, 0)).Tolerate(unix.EAGAIN, unix.ETIMEDOUT, unix.EFAULT, unix.EINVAL)
	}
}

// priorityLock returns the address of the priority-inheriting futex that a thread
// is about to wait for, or 0. The kernel won't wait for userfaultfd to bring such a
// word, and fails with EFAULT. Programs touch it first, but this one did so as the parent.
func priorityLock(r *descriptor.Registers) uint64 {
	const command, lock, tryLock, unlock, waitRequeue, lock2 = 0x7f, 6, 8, 7, 11, 13
	if r.Rax != unix.SYS_FUTEX {
		return 0
	}
	switch r.Rsi & command {
	case lock, tryLock, unlock, lock2:
		return r.Rdi
	case waitRequeue:
		return r.R8
	}
	return 0
}

// planRseq must wait until no stub has rights left. From here on, the program's
// memory can name the stub's code as a sequence, and have the kernel abort it to
// code of the program's choice.
func planRseq(p *stub.Program, t *descriptor.Thread) {
	if t.Rseq.Addr != 0 {
		p.Call("register with rseq", unix.SYS_RSEQ, t.Rseq.Addr, t.Rseq.Len, 0, t.Rseq.Signature)
	}
}
