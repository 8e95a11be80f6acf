package capture

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// scratch is where injected code lies: the end of the process's vDSO, which
// holds only section headers and padding. Writing there gives the process a
// private copy of that page.
type scratch struct {
	span.Span
	mem      *os.File
	original []byte
	// inUse is set while some thread may still run the code.
	inUse bool
}

const (
	scratchSize = 192

	// The code has two entries.
	cloneEntry = 0
	callEntry  = 15
)

func openScratch(p *process) (*scratch, error) {
	i := slices.IndexFunc(p.areas, func(a procfs.Area) bool { return a.Name == "[vdso]" })
	if i < 0 {
		return nil, p.refuse("has unmapped its vDSO", "leave it mapped")
	}
	mem, err := os.OpenFile(p.dir.Path("mem"), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	end := p.areas[i].End
	s := &scratch{Span: span.Span{Start: end - scratchSize, End: end}, mem: mem, original: make([]byte, scratchSize)}
	if _, err := mem.ReadAt(s.original, int64(s.Start)); err != nil {
		mem.Close()
		return nil, fmt.Errorf("read the vDSO: %w", err)
	}
	return s, nil
}

// load writes the code for a thread.
func (s *scratch) load(t *thread) error {
	regs := rewound(t.regs, unix.SYS_RESTART_SYSCALL)
	if _, err := s.mem.WriteAt(injectedCode(s.Start, &regs, t.mask), int64(s.Start)); err != nil {
		return fmt.Errorf("write to the vDSO (proc_mem.force_override must allow it): %w", err)
	}
	return nil
}

func (s *scratch) close() {
	if !s.inUse {
		_, _ = s.mem.WriteAt(s.original, int64(s.Start)) // Nothing needs those bytes.
	}
	s.mem.Close()
}

// injectedCode returns x86-64 code for address base that makes one system call.
//
// The tracer stops the thread as that call returns. Should the tracer die
// instead, the thread runs the rest, and finds its own way back to the given
// signal mask and registers. No instruction here changes the flags or the stack.
func injectedCode(base uint64, regs *unix.PtraceRegs, mask uint64) []byte {
	code := []byte{
		// cloneEntry: a shadow that nobody traces must not run the program.
		0x0f, 0x05, // syscall
		0x48, 0x91, // xchg %rax, %rcx
		0xe3, 0x02, // jrcxz exit
		0xeb, 0x09, // jmp recover
		0xb8, unix.SYS_EXIT, 0, 0, 0, // exit: mov $SYS_exit, %eax
		0x0f, 0x05, // syscall
		// callEntry:
		0x0f, 0x05, // syscall
		// recover:
	}
	const rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11 = 0, 1, 2, 6, 7, 8, 9, 10, 11
	move := func(register byte, value uint64) { // movabs $value, %register
		code = le.AppendUint64(append(code, 0x48|register>>3, 0xb8|register&7), value)
	}

	move(rax, unix.SYS_RT_SIGPROCMASK)
	move(rdi, unix.SIG_SETMASK)
	move(rsi, base+scratchSize-8)
	move(rdx, 0)
	move(r10, 8)
	code = append(code, 0x0f, 0x05) // syscall

	for register, value := range map[byte]uint64{
		rax: regs.Rax, rcx: regs.Rcx, rdx: regs.Rdx, rsi: regs.Rsi, rdi: regs.Rdi,
		r8: regs.R8, r9: regs.R9, r10: regs.R10, r11: regs.R11,
	} {
		move(register, value)
	}
	code = le.AppendUint64(append(code, 0xff, 0x25, 0, 0, 0, 0), regs.Rip) // jmp *0(%rip)

	code = append(code, make([]byte, scratchSize-8-len(code))...)
	return le.AppendUint64(code, mask)
}
