package confine

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

// AnyPointer stands for an address among the arguments of Allows.
const AnyPointer = stub.DefaultBase

// instruction decodes one of a filter's.
func (f *Filter) instruction(n int) unix.SockFilter {
	b := f.BPF[n*instructionSize:]
	return unix.SockFilter{Code: binary.LittleEndian.Uint16(b), Jt: b[2], Jf: b[3], K: binary.LittleEndian.Uint32(b[4:])}
}

// MayNotify reports whether the filter could hand a call to a listener.
func (f *Filter) MayNotify() bool {
	for n := range len(f.BPF) / instructionSize {
		i := f.instruction(n)
		if i.Code == unix.BPF_RET|unix.BPF_A || i.Code == unix.BPF_RET|unix.BPF_K && i.K&unix.SECCOMP_RET_ACTION_FULL == unix.SECCOMP_RET_USER_NOTIF {
			return true
		}
	}
	return false
}

// Allows reports whether the filter, which may be nil, lets a stub make a call.
func (f *Filter) Allows(nr uintptr, args ...uint64) bool {
	if f == nil {
		return true
	}
	data := [16]uint32{uint32(nr), unix.AUDIT_ARCH_X86_64} // struct seccomp_data
	for i, word := range slices.Concat([]uint64{AnyPointer}, args) {
		data[2+2*i], data[3+2*i] = uint32(word), uint32(word>>32)
	}
	action := f.run(&data) & unix.SECCOMP_RET_ACTION_FULL
	return action == unix.SECCOMP_RET_ALLOW || action == unix.SECCOMP_RET_LOG
}

// run interprets the part of classic BPF that seccomp takes. Its result for a
// filter that the kernel would reject means nothing.
func (f *Filter) run(data *[16]uint32) uint32 {
	const class, mode, operation = 0x07, 0xe0, 0xf0
	var a, x uint32
	var memory [unix.BPF_MEMWORDS]uint32
	for n := 0; n < len(f.BPF)/instructionSize; n++ {
		i := f.instruction(n)
		cell, operand := &memory[i.K%unix.BPF_MEMWORDS], i.K
		if i.Code&unix.BPF_X != 0 {
			operand = x
		}
		switch i.Code & class {
		case unix.BPF_LD, unix.BPF_LDX:
			value := i.K
			switch i.Code & mode {
			case unix.BPF_ABS:
				value = data[i.K/4%uint32(len(data))]
			case unix.BPF_MEM:
				value = *cell
			case unix.BPF_LEN:
				value = 4 * uint32(len(data))
			}
			if i.Code&class == unix.BPF_LD {
				a = value
			} else {
				x = value
			}
		case unix.BPF_ST:
			*cell = a
		case unix.BPF_STX:
			*cell = x
		case unix.BPF_ALU:
			if i.Code&operation == unix.BPF_DIV && operand == 0 {
				return unix.SECCOMP_RET_KILL_THREAD
			}
			a = calculate(i.Code&operation, a, operand)
		case unix.BPF_JMP:
			n += distance(i, i.Code&operation, a, operand)
		case unix.BPF_MISC:
			if i.Code&unix.BPF_TXA != 0 {
				a = x
			} else {
				x = a
			}
		case unix.BPF_RET:
			if i.Code&unix.BPF_A != 0 {
				return a
			}
			return i.K
		}
	}
	return unix.SECCOMP_RET_KILL_THREAD
}

func calculate(operation uint16, a, b uint32) uint32 {
	switch operation {
	case unix.BPF_ADD:
		return a + b
	case unix.BPF_SUB:
		return a - b
	case unix.BPF_MUL:
		return a * b
	case unix.BPF_DIV:
		return a / b
	case unix.BPF_OR:
		return a | b
	case unix.BPF_AND:
		return a & b
	case unix.BPF_XOR:
		return a ^ b
	case unix.BPF_LSH:
		return a << (b % 32)
	case unix.BPF_RSH:
		return a >> (b % 32)
	}
	return -a
}

// distance returns how many instructions a jump passes over.
func distance(i unix.SockFilter, test uint16, a, b uint32) int {
	switch {
	case test == unix.BPF_JA:
		return int(i.K)
	case test == unix.BPF_JEQ && a == b, test == unix.BPF_JGT && a > b, test == unix.BPF_JGE && a >= b, test == unix.BPF_JSET && a&b != 0:
		return int(i.Jt)
	}
	return int(i.Jf)
}
