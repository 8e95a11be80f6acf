package capture

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

// checkProcess refuses what a descriptor has no place for.
func checkProcess(p *process, parent *Parent) error {
	var refusals []error
	refuseIf := func(condition bool, what, cure string) {
		if condition {
			refusals = append(refusals, p.refuse(what, cure))
		}
	}

	root, rootErr := p.dir.Link("root")
	refuseIf(rootErr == nil && root != "/", "has changed its root to "+root, "prepare it before its chroot, in a mount namespace of its own")

	for _, t := range p.threads {
		const userCodeSegment = 0x33
		refuseIf(t.regs.Cs != userCodeSegment, "runs 32-bit code", "use a 64-bit build")
		refuseIf(!same(p.pid, t.tid, kcmpFiles, 0, 0) || !same(p.pid, t.tid, kcmpFS, 0, 0),
			"has a thread with its own descriptors or working directory", "end that thread before the prepare")
	}
	return errors.Join(append(refusals, checkProfile(p, parent.Profile), rootErr)...)
}

// Kinds of resource for kcmp.
const (
	kcmpFile  = 0
	kcmpVM    = 1
	kcmpFiles = 2
	kcmpFS    = 3
	kcmpUndo  = 6
)

// same reports whether two threads have one and the same resource.
func same(a, b, kind, indexA, indexB int) bool { return compare(a, b, kind, indexA, indexB) == 0 }

// compare puts two resources in the kernel's order.
func compare(a, b, kind, indexA, indexB int) int {
	order, _, errno := unix.Syscall6(unix.SYS_KCMP, uintptr(a), uintptr(b), uintptr(kind), uintptr(indexA), uintptr(indexB), 0)
	switch {
	case errno != 0 || order > 1:
		return 1
	case order == 1:
		return -1
	}
	return 0
}

// describeProcess reads the process's state that a shadow would not have.
func describeProcess(c *caller, p *process, parent *Parent, out *descriptor.Process) (err error) {
	if out.Cwd, err = p.dir.Link("cwd"); err != nil {
		return err
	}
	var st unix.Stat_t
	if err := unix.Stat(p.dir.Path("cwd"), &st); err != nil || isDeleted(out.Cwd, &st) {
		return p.refuse("has a working directory that was deleted", "change to another before the prepare")
	}
	if umask := uint32(p.status.Number("Umask", 8)); umask != parent.Umask {
		out.Umask = &umask
	}
	return errors.Join(describeTimers(c, p), p.status.Err())
}

// describeInherited reads the state that a clone passes on, from the shadow if
// there is one.
func describeInherited(c *caller, status *procfs.Record, parent *Parent, p *process) (err error) {
	out := p.out
	if out.Signals.Actions, err = signalActions(c, status); err != nil {
		return err
	}
	if out.Memory.Bounds[boundBrk], err = c.call(unix.SYS_BRK, 0); err != nil {
		return fmt.Errorf("find the end of the heap: %w", err)
	}
	dumpable, err := c.call(unix.SYS_PRCTL, unix.PR_GET_DUMPABLE)
	if err != nil {
		return fmt.Errorf("read the dumpable flag: %w", err)
	}
	out.Dumpable = dumpable == 1
	if out.Memory.Membarrier, err = membarrierRegistrations(c); err != nil {
		return err
	}

	out.Limits, err = limitsOf(c.dir, parent.Limits)
	return errors.Join(err, describeInheritedSettings(c, p))
}

func limitsOf(dir procfs.Dir, bundle map[int]unix.Rlimit) ([]descriptor.Limit, error) {
	all, err := dir.Limits()
	var limits []descriptor.Limit
	for resource, now := range all[:min(len(all), descriptor.Resources)] {
		if given, named := bundle[resource]; !named || now != given {
			limits = append(limits, descriptor.Limit{Resource: resource, Soft: now.Cur, Hard: now.Max, Unnamed: !named})
		}
	}
	return limits, err
}

// membarrierRegistrations finds out by trying: the command that lists them came
// only with Linux 6.3. Each registration is the bit above its command.
func membarrierRegistrations(c *caller) (uint32, error) {
	const private, syncCore, rseq = 1 << 3, 1 << 5, 1 << 7
	var registered uint32
	for _, command := range []uint32{private, syncCore, rseq} {
		_, err := c.call(unix.SYS_MEMBARRIER, uint64(command))
		var errno unix.Errno
		if err == nil {
			registered |= command << 1
		} else if !errors.As(err, &errno) {
			return 0, err
		}
	}
	return registered, nil
}
