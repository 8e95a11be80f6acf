package resume

import (
	"encoding/binary"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/stub"
)

// signalFrame adds the ucontext from which rt_sigreturn loads a thread's
// registers, signal mask and signal stack, and returns its address.
func signalFrame(p *stub.Program, t *descriptor.Thread) uint64 {
	const (
		flags    = 1 | 2 | 4       // UC_FP_XSTATE, UC_SIGCONTEXT_SS, UC_STRICT_RESTORE_SS
		segments = 0x33 | 0x2b<<48 // cs and ss of 64-bit user code
	)
	r := &t.Registers
	fpu := p.Aligned(64, xsaveArea(&t.FPU, host.XSave()))
	return p.Words(
		flags, 0, t.AltStack[0], t.AltStack[1], t.AltStack[2],
		r.R8, r.R9, r.R10, r.R11, r.R12, r.R13, r.R14, r.R15,
		r.Rdi, r.Rsi, r.Rbp, r.Rbx, r.Rdx, r.Rax, r.Rcx, r.Rsp, r.Rip, r.Flags, segments,
		0, 0, 0, 0, // err, trapno, oldmask, cr2
		fpu,
		0, 0, 0, 0, 0, 0, 0, 0, // reserved
		t.SignalMask,
	)
}

// xsaveArea lays the registers out for this processor, with the marks by which
// the kernel knows a signal frame's area (struct _fpx_sw_bytes).
func xsaveArea(fpu *descriptor.FPU, components map[uint32]host.Component) []byte {
	const magic1, magic2, x87AndSSE = 0x46505853, 0x46505845, 3
	le := binary.LittleEndian

	size, present := host.XSaveExtended, uint64(x87AndSSE)
	for bit := range fpu.Components {
		size = max(size, components[bit].Offset+components[bit].Size)
		present |= 1 << bit
	}
	area := make([]byte, size, size+4)
	copy(area, fpu.Legacy)
	for bit, state := range fpu.Components {
		copy(area[components[bit].Offset:], state)
	}

	marks := area[descriptor.LegacyFPUSize:]
	le.PutUint32(marks, magic1)
	le.PutUint32(marks[4:], uint32(size+4))
	le.PutUint64(marks[8:], present)
	le.PutUint32(marks[16:], uint32(size))
	le.PutUint64(area[host.XSaveInUse:], fpu.InUse&present)
	return le.AppendUint32(area, magic2)
}
