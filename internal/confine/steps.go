package confine

import (
	"encoding/binary"
	"fmt"
	"math/bits"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

const (
	capSetUID   = 1 << unix.CAP_SETUID
	capSetPCap  = 1 << unix.CAP_SETPCAP
	capSysAdmin = 1 << unix.CAP_SYS_ADMIN

	instructionSize = 8 // of BPF
)

// Narrow adds the steps that shrink a stub's bounding set to what its threads need
// in theirs, or as inheritable. Become then has less to do for each, in the policy
// that is returned.
func (pol *Policy) Narrow(p *stub.Program, needed uint64) *Policy {
	narrowed := *pol
	narrowed.shrinkBounds(p, needed)
	narrowed.unbound |= ^needed
	return &narrowed
}

func (pol *Policy) shrinkBounds(p *stub.Program, to uint64) {
	known, _ := hostCaps()
	eachCap(known&^to&^pol.unbound, func(n int) {
		p.Call("shrink the bounding set", unix.SYS_PRCTL, unix.PR_CAPBSET_DROP, n)
	})
}

// Become adds the steps that give a thread, root with all capabilities so far,
// the credentials c: the policy's, or less. Only what Seal needs is left over
// for Drop. Every thread must have run them before any goes on to Seal.
//
// A change of ids makes the kernel reset the process's dumpable flag and the
// thread's parent-death signal, so set those afterwards.
func (pol *Policy) Become(p *stub.Program, c Creds) {
	p.Call("keep capabilities", unix.SYS_PRCTL, unix.PR_SET_KEEPCAPS, 1)
	if !pol.KeepGroups {
		var groups []byte
		for _, gid := range c.Groups {
			groups = binary.LittleEndian.AppendUint32(groups, gid)
		}
		p.Call("set the additional groups", unix.SYS_SETGROUPS, len(c.Groups), groups)
	}
	p.Call(fmt.Sprint("become group ", c.GID[1]), unix.SYS_SETRESGID, c.GID[0], c.GID[1], c.GID[2])
	setFSID(p, "set the file system group", unix.SYS_SETFSGID, c.GID)
	p.Call(fmt.Sprint("become user ", c.UID[1]), unix.SYS_SETRESUID, c.UID[0], c.UID[1], c.UID[2])
	p.Call("stop keeping capabilities", unix.SYS_PRCTL, unix.PR_SET_KEEPCAPS, 0)

	// Leaving root emptied the effective set. The inheritable set must be in
	// place before the bounding set, which limits it, shrinks.
	capset(p, c.Caps, capSetUID|capSetPCap|pol.forSeal(c))
	setFSID(p, "set the file system user", unix.SYS_SETFSUID, c.UID)
	pol.shrinkBounds(p, c.Caps.Bounding)
	p.Call("clear the ambient set", unix.SYS_PRCTL, unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_CLEAR_ALL)
	eachCap(c.Caps.Ambient&c.Caps.Permitted&c.Caps.Inheritable, func(n int) {
		p.Call("raise an ambient capability", unix.SYS_PRCTL, unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_RAISE, n)
	})
	if c.Securebits != 0 { // They may forbid the steps above.
		p.Call("set the securebits", unix.SYS_PRCTL, unix.PR_SET_SECUREBITS, c.Securebits)
	}
	if pol.noNewPrivs(c) {
		p.Call("set no_new_privs", unix.SYS_PRCTL, unix.PR_SET_NO_NEW_PRIVS, 1)
	}
	capset(p, c.Caps, pol.forSeal(c))
}

// Seal adds the step by which the main thread loads the seccomp filter, if there
// is one, for all threads. The profile judges every step after it.
func (pol *Policy) Seal(p *stub.Program) {
	if pol.Filter == nil {
		return
	}
	fprog := p.Words(uint64(len(pol.Filter.BPF)/instructionSize), p.Bytes(pol.Filter.BPF))
	// A thread that can't take the filter is reported by its id, not as an error.
	p.Call("load the seccomp filter", unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER,
		pol.Filter.Flags|unix.SECCOMP_FILTER_FLAG_TSYNC, fprog).Want(0)
}

// Drop adds the step by which a thread gives up what Become kept for Seal. It is
// one capset, which a cold start makes under the same filter, or nothing.
func (pol *Policy) Drop(p *stub.Program, c Creds) {
	if pol.forSeal(c)&^c.Caps.Effective != 0 {
		capset(p, c.Caps, 0)
	}
}

func (pol *Policy) noNewPrivs(c Creds) bool { return c.NoNewPrivs || pol.Creds.NoNewPrivs }

// forSeal returns the capabilities that loading the filter takes.
func (pol *Policy) forSeal(c Creds) uint64 {
	if pol.Filter == nil || pol.noNewPrivs(c) {
		return 0
	}
	return capSysAdmin
}

// setFSID sets the file system id where it isn't the effective one. The call
// reports no failure, but returns the old id, so a second call checks the first.
func setFSID(p *stub.Program, what string, nr uintptr, ids [4]uint32) {
	if ids[3] != ids[1] {
		p.Call(what, nr, ids[3])
		p.Call(what, nr, ids[3]).Want(uint64(ids[3]))
	}
}

func capset(p *stub.Program, c Caps, extra uint64) {
	var data []byte
	for _, shift := range []int{0, 32} {
		for _, set := range []uint64{c.Effective | extra, c.Permitted | extra, c.Inheritable} {
			data = binary.LittleEndian.AppendUint32(data, uint32(set>>shift))
		}
	}
	p.Call("set capabilities", unix.SYS_CAPSET, p.Words(unix.LINUX_CAPABILITY_VERSION_3), data)
}

func eachCap(set uint64, f func(int)) {
	for ; set != 0; set &= set - 1 {
		f(bits.TrailingZeros64(set))
	}
}
