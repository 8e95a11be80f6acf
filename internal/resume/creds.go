package resume

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// credsFor returns who a thread is in the child. If it had changed its
// credentials, it keeps the ids that the bundle's process could have reached,
// and the capabilities that both have.
func credsFor(thread *descriptor.Creds, bundle confine.Creds) confine.Creds {
	c := bundle
	if thread == nil {
		return c
	}
	if bundle.Caps.Permitted&(1<<unix.CAP_SETUID) != 0 {
		c.UID = thread.UID
	}
	if bundle.Caps.Permitted&(1<<unix.CAP_SETGID) != 0 {
		c.GID, c.Groups = thread.GID, thread.Groups
	}
	c.Caps.Bounding &= thread.Bounding
	c.Caps.Permitted &= thread.Permitted
	c.Caps.Inheritable &= thread.Inheritable
	c.Caps.Effective = c.Caps.Permitted & thread.Effective
	c.Caps.Ambient &= thread.Ambient & c.Caps.Permitted & c.Caps.Inheritable
	c.NoNewPrivs = c.NoNewPrivs || thread.NoNewPrivs
	return c
}

// asBundle has the steps of body reach files with no more than the bundle's
// rights. The stub, whose capabilities are own, takes those back afterwards.
func asBundle(p *stub.Program, policy *confine.Policy, own [2]unix.CapUserData, body func()) {
	const fs = 3 // the index of the file system's id
	c := policy.Creds
	setEffective := func(effective uint64) {
		caps := own
		caps[0].Effective = caps[0].Permitted & uint32(effective)
		caps[1].Effective = caps[1].Permitted & uint32(effective>>32)
		p.Call("set capabilities", unix.SYS_CAPSET, p.Words(unix.LINUX_CAPABILITY_VERSION_3), encode(caps))
	}

	if !policy.KeepGroups {
		p.Call("set groups", unix.SYS_SETGROUPS, len(c.Groups), encode(c.Groups))
	}
	// These return the old id, and no error: the second call checks the first.
	p.Call("set the file system gid", unix.SYS_SETFSGID, c.GID[fs])
	p.Call("set the file system gid", unix.SYS_SETFSGID, c.GID[fs]).Want(uint64(c.GID[fs]))
	p.Call("set the file system uid", unix.SYS_SETFSUID, c.UID[fs])
	p.Call("set the file system uid", unix.SYS_SETFSUID, c.UID[fs]).Want(uint64(c.UID[fs]))
	setEffective(c.Caps.Effective)
	body()
	setEffective(^uint64(0))
	p.Call("reset the file system uid", unix.SYS_SETFSUID, 0)
	p.Call("reset the file system gid", unix.SYS_SETFSGID, 0)
}

// encode lays out a value of fixed size as the kernel does.
func encode(v any) []byte {
	b, err := binary.Append(nil, binary.LittleEndian, v)
	if err != nil {
		panic(err)
	}
	return b
}
