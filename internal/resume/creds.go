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

// threadCreds is credsFor, with the thread's securebits and what it needs to load
// its seccomp filters.
func threadCreds(t *descriptor.Thread, bundle confine.Creds) confine.Creds {
	c := credsFor(t.Creds, bundle)
	c.Securebits = t.Settings.Securebits
	if len(t.Filters) > 0 && c.Caps.Effective&(1<<unix.CAP_SYS_ADMIN) == 0 {
		c.NoNewPrivs = true
	}
	return c
}

// asBundle has the steps of body make files and sockets as the bundle's user,
// with no more than its rights. The stub, whose capabilities are own, takes those back afterwards.
func asBundle(p *stub.Program, policy *confine.Policy, own [2]unix.CapUserData, body func()) {
	const effective, unchanged = 1, -1
	c := policy.Creds

	if !policy.KeepGroups {
		p.Call("set groups", unix.SYS_SETGROUPS, len(c.Groups), encode(c.Groups))
	}
	p.Call("take the bundle's group", unix.SYS_SETRESGID, unchanged, c.GID[effective], unchanged)
	p.Call("take the bundle's user", unix.SYS_SETRESUID, unchanged, c.UID[effective], unchanged)
	setEffective(p, own, c.Caps.Effective)
	body()
	p.Call("become root again", unix.SYS_SETRESUID, unchanged, 0, unchanged)
	setEffective(p, own, ^uint64(0))
	p.Call("become root again", unix.SYS_SETRESGID, unchanged, 0, unchanged)
}

// setEffective leaves a stub those of its own capabilities that are in set.
func setEffective(p *stub.Program, own [2]unix.CapUserData, set uint64) {
	own[0].Effective = own[0].Permitted & uint32(set)
	own[1].Effective = own[1].Permitted & uint32(set>>32)
	p.Call("set capabilities", unix.SYS_CAPSET, p.Words(unix.LINUX_CAPABILITY_VERSION_3), encode(own))
}

// encode lays out a value of fixed size as the kernel does.
func encode(v any) []byte {
	b, err := binary.Append(nil, binary.LittleEndian, v)
	if err != nil {
		panic(err)
	}
	return b
}
