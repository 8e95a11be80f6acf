package capture

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
)

// id returns the thread's id in the container.
func (t *thread) id() int { return int(t.status.Number("NSpid", 10)) }

func (j *job) describeThreads(p *process) error {
	out := p.out
	ids, err := readIDMaps(p.dir)
	if err != nil {
		return err
	}
	out.Threads = make([]descriptor.Thread, len(p.threads))
	for i, t := range p.threads {
		thread := &out.Threads[i]
		if err := errors.Join(describeThread(t, thread), j.describeSettings(t, &thread.Settings), j.describeScheduling(p, t, &thread.Settings)); err != nil {
			return fmt.Errorf("thread %d: %w", t.id(), err)
		}
		if thread.FPU.Components[tileData] != nil {
			return p.refuse("has a thread with data in its AMX registers", "prepare it between two computations")
		}
		thread.Creds = changedCreds(t.status, ids, j.parent.Creds)
		if err := t.status.Err(); err != nil {
			return err
		}
	}
	return nil
}

func describeThread(t *thread, out *descriptor.Thread) (err error) {
	// A child starts a timed wait afresh, so it may end late but never early.
	nr, _ := interruptedCall(&t.regs, t.wchan)
	r := rewound(t.regs, nr)
	name, err := t.dir.Read("comm")
	if err != nil {
		return err
	}
	*out = descriptor.Thread{
		ID:   t.id(),
		Name: strings.TrimSuffix(string(name), "\n"),
		Registers: descriptor.Registers{
			R8: r.R8, R9: r.R9, R10: r.R10, R11: r.R11, R12: r.R12, R13: r.R13, R14: r.R14, R15: r.R15,
			Rdi: r.Rdi, Rsi: r.Rsi, Rbp: r.Rbp, Rbx: r.Rbx, Rdx: r.Rdx, Rax: r.Rax, Rcx: r.Rcx, Rsp: r.Rsp, Rip: r.Rip,
			Flags: r.Eflags, FSBase: r.Fs_base, GSBase: r.Gs_base,
		},
		SignalMask: t.mask,
		Rseq:       descriptor.Rseq{Addr: t.rseq.addr, Len: t.rseq.size, Signature: t.rseq.signature},
	}
	if out.FPU, err = readFPU(t); err != nil {
		return err
	}
	if _, _, errno := unix.Syscall(unix.SYS_GET_ROBUST_LIST, uintptr(t.tid),
		uintptr(unsafe.Pointer(&out.RobustList)), uintptr(unsafe.Pointer(&out.RobustListLen))); errno != 0 {
		return fmt.Errorf("read its robust list: %w", errno)
	}
	return nil
}

// askThreads reads what only each thread itself can tell.
func (j *job) askThreads(p *process) error {
	for i, t := range p.threads {
		out := &p.out.Threads[i]
		err := t.borrow(func(c *caller) error {
			stack, stackErr := c.ask(unix.SYS_SIGALTSTACK, 0, c.buffer())
			tid, tidErr := c.ask(unix.SYS_PRCTL, unix.PR_GET_TID_ADDRESS, c.buffer())
			out.AltStack, out.ClearTID = [3]uint64{stack[0], uint64(uint32(stack[1])), stack[2]}, tid[0]
			return j.note(stackErr, tidErr, j.askSettings(c, p, &out.Settings), j.checkThreadLandlock(c, p))
		})
		if err != nil {
			return fmt.Errorf("thread %d: %w", t.id(), err)
		}
		if out.Settings.NoTSC && slices.ContainsFunc(p.areas, isLibcrypto) {
			return p.refuse("has forbidden itself rdtsc, by which OpenSSL notices a fork", "do that after the fork")
		}
	}
	return nil
}

func readFPU(t *thread) (descriptor.FPU, error) {
	size := host.XSaveExtended
	for _, c := range host.XSave() {
		size = max(size, c.Offset+c.Size)
	}
	area := make([]byte, (size+7)&^7)
	vector := unix.Iovec{Base: &area[0], Len: uint64(len(area))}
	if err := t.transfer(unix.PTRACE_GETREGSET, unix.NT_X86_XSTATE, unsafe.Pointer(&vector)); err != nil {
		return descriptor.FPU{}, fmt.Errorf("read its vector registers (the CPU must have XSAVE): %w", err)
	}

	fpu := descriptor.FPU{
		Legacy:     slices.Clone(area[:descriptor.LegacyFPUSize]),
		InUse:      le.Uint64(area[host.XSaveInUse:]),
		Components: make(map[uint32][]byte),
	}
	for bit, c := range host.XSave() {
		if fpu.InUse&(1<<bit) != 0 {
			fpu.Components[bit] = slices.Clone(area[c.Offset:][:c.Size])
		}
	}
	return fpu, nil
}
