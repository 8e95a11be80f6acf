package capture

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
)

const intoProfile = "put those rules into the bundle's profile"

// filters returns a thread's seccomp filters, oldest first, but for the first few.
func (t *thread) filters(skip int) ([]descriptor.Filter, error) {
	if !t.status.Has("Seccomp_filters") {
		return nil, nil
	}
	var all []descriptor.Filter
	for n := skip; n < int(t.status.Number("Seccomp_filters", 10)); n++ {
		length, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SECCOMP_GET_FILTER, uintptr(t.tid), uintptr(n), 0, 0, 0)
		if errno != 0 {
			return nil, fmt.Errorf("read a seccomp filter: %w", errno)
		}
		bpf, metadata := make([]byte, length*unix.SizeofSockFilter), struct{ index, flags uint64 }{index: uint64(n)}
		if err := errors.Join(
			t.transfer(unix.PTRACE_SECCOMP_GET_FILTER, uintptr(n), unsafe.Pointer(&bpf[0])),
			t.transfer(unix.PTRACE_SECCOMP_GET_METADATA, unsafe.Sizeof(metadata), unsafe.Pointer(&metadata)),
		); err != nil {
			return nil, fmt.Errorf("read a seccomp filter: %w", err)
		}
		all = append(all, descriptor.Filter{BPF: bpf, Log: metadata.flags&unix.SECCOMP_FILTER_FLAG_LOG != 0})
	}
	return all, nil
}

// spareRestart keeps a timed wait from going on as restart_syscall, if a filter
// would punish that. The thread makes its own call again instead.
func (t *thread) spareRestart() error {
	if int64(t.regs.Rax) != restartBlock || t.regs.Orig_rax == noSyscall || t.regs.Orig_rax == unix.SYS_RESTART_SYSCALL {
		return nil
	}
	filters, err := t.filters(0)
	if slices.ContainsFunc(filters, func(f descriptor.Filter) bool { return !allows(f, unix.SYS_RESTART_SYSCALL) }) {
		code := int64(restartNoHand)
		t.regs.Rax = uint64(code)
	}
	return err
}

func allows(f descriptor.Filter, nr uintptr, args ...uint64) bool {
	return (&confine.Filter{BPF: f.BPF}).Allows(nr, args...)
}

// describeFilters reads the filters that a process has loaded on top of its bundle's.
func (j *job) describeFilters(p *process) error {
	var given int
	if j.parent.Seccomp {
		given = 1
	}
	out, unprivileged := p.out, false
	for i, t := range p.threads {
		if t.status.Has("Seccomp") && t.status.Number("Seccomp", 10) == unix.SECCOMP_MODE_STRICT {
			return p.refuse("is in seccomp's strict mode", "use a filter")
		}
		filters, err := t.filters(given)
		if err != nil {
			return fmt.Errorf("thread %d: %w", t.id(), err)
		}
		for _, f := range filters {
			at := slices.IndexFunc(out.Filters, func(known descriptor.Filter) bool { return known.Log == f.Log && bytes.Equal(known.BPF, f.BPF) })
			if at < 0 {
				at, out.Filters = len(out.Filters), append(out.Filters, f)
			}
			out.Threads[i].Filters = append(out.Threads[i].Filters, at)
			unprivileged = unprivileged || t.status.Number("NoNewPrivs", 10) == 0 && t.status.Number("CapEff", 16)&(1<<unix.CAP_SYS_ADMIN) == 0
		}
	}
	if len(out.Filters) == 0 {
		return nil
	}
	if slices.ContainsFunc(out.Filters, func(f descriptor.Filter) bool { return (&confine.Filter{BPF: f.BPF}).MayNotify() }) {
		return p.refuse("has a seccomp filter that may notify a listener", "load it after the fork")
	}
	if call := forbiddenStep(out); call != "" {
		return p.refuse("has a seccomp filter that forbids "+call+", which a child needs to start", "allow that, or "+intoProfile)
	}
	if unprivileged {
		j.reset(p, "has dropped the right to load its seccomp filter, so a child also has no_new_privs")
	}
	return nil
}

// forbiddenStep names a call that a stub would make under the program's filters,
// and that they forbid.
func forbiddenStep(p *descriptor.Process) string {
	const pointer, futexWait, futexWake = confine.AnyPointer, 128, 129
	common := p.CommonFilters()
	for i := range p.Threads {
		t := &p.Threads[i]
		for n, index := range t.Filters {
			f := p.Filters[index]
			for later := n + 1; later < len(t.Filters); later++ {
				if !allows(f, unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, p.LoadFlags(t, later, common), pointer) {
					return "seccomp"
				}
			}
			if n < common && len(p.Threads) > 1 && (!allows(f, unix.SYS_FUTEX, pointer, futexWait) || !allows(f, unix.SYS_FUTEX, pointer, futexWake)) {
				return "futex"
			}
			if !allows(f, unix.SYS_RT_SIGRETURN) {
				return "rt_sigreturn"
			}
		}
	}
	return ""
}

// checkDispatch comes before any injected call, which syscall user dispatch would
// turn into a SIGSYS. Only Linux 6.4 and later can tell.
func (t *thread) checkDispatch(p *process) error {
	var config struct{ mode, _, _, _ uint64 }
	if t.transfer(unix.PTRACE_GET_SYSCALL_USER_DISPATCH_CONFIG, unsafe.Sizeof(config), unsafe.Pointer(&config)) == nil && config.mode != unix.PR_SYS_DISPATCH_OFF {
		return p.refuse("uses syscall user dispatch", "turn it off before the prepare")
	}
	return nil
}
