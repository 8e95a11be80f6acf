package descriptor

import (
	"errors"
	"fmt"
)

// Thread is a thread, with any interrupted system call wound back so that it
// is made again.
type Thread struct {
	ID   int // in the container's pid namespace
	Name string

	Registers Registers
	FPU       FPU

	SignalMask uint64
	Pending    []Siginfo
	// AltStack is a stack_t: address, flags, size.
	AltStack [3]uint64

	ClearTID      uint64
	RobustList    uint64
	RobustListLen uint64
	Rseq          Rseq

	Settings ThreadSettings `cbor:",omitempty"`
	// Creds is nil if the thread still had what its bundle gave it.
	Creds *Creds
	// Filters are indexes into those of its process, oldest first.
	Filters []int `cbor:",omitempty"`
}

// Registers are the general registers of x86-64.
type Registers struct {
	R8, R9, R10, R11, R12, R13, R14, R15        uint64
	Rdi, Rsi, Rbp, Rbx, Rdx, Rax, Rcx, Rsp, Rip uint64
	Flags, FSBase, GSBase                       uint64
}

// FPU is an XSAVE area, in pieces: processors differ in where they put them.
type FPU struct {
	// Legacy is the x87 and SSE state, as FXSAVE writes it.
	Legacy []byte
	// InUse has a bit for each component that is not in its initial state.
	InUse uint64
	// Components holds those above SSE, by their bit.
	Components map[uint32][]byte
}

// LegacyFPUSize is the part of the FXSAVE area that the processor uses.
const LegacyFPUSize = 464

// Rseq is a registration with rseq(2). Addr is zero if there is none.
type Rseq struct {
	Addr           uint64
	Len, Signature uint32
}

const maxThreadID = 1 << 22

func validateThreads(pid int, threads []Thread) error {
	if len(threads) == 0 || threads[0].ID != pid {
		return errors.New("its first thread is not its main one")
	}
	for _, t := range threads {
		if t.ID < 1 || t.ID > maxThreadID || len(t.FPU.Legacy) != LegacyFPUSize {
			return fmt.Errorf("thread %d has a bad id or bad registers", t.ID)
		}
		if err := validatePending(t.Pending); err != nil {
			return err
		}
	}
	return nil
}
