package lean

import (
	"golang.org/x/sys/unix"
)

// enterProfile puts the stub under the bundle's AppArmor profile. It comes after
// the mounts, which profiles deny. It can't wait for the end of the resume: a
// file that was opened unconfined is never checked again, and it is the seed
// that chooses which files to open.
func (b *builder) enterProfile() error {
	profile := b.Process.AppArmorProfile
	if profile == "" {
		return nil
	}
	// Only the stub itself may open its attribute, but through our /proc, since
	// the container's could be anything.
	proc, err := dupFile(b.proc)
	if err != nil {
		return err
	}
	defer proc.Close()

	p := b.stub.Program()
	what, request := "unable to apply apparmor profile "+profile, "changeprofile "+profile
	dir := p.Pass(proc)
	attr := p.Call(what+" (does the kernel have AppArmor?)", unix.SYS_OPENAT, dir, "thread-self/attr/apparmor/current", unix.O_WRONLY).Result()
	p.Call(what, unix.SYS_CLOSE, dir)
	p.Call(what+" (is it loaded?)", unix.SYS_WRITE, attr, request, len(request)).Want(uint64(len(request)))
	p.Call(what, unix.SYS_CLOSE, attr)
	return b.run(p)
}
