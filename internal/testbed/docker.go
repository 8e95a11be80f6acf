package testbed

import (
	_ "embed" // for the list of system calls
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

//go:embed syscalls.txt
var allowedSyscalls string

// LikeDocker is an edit that confines a bundle as
// `docker run --memory 2g --pids-limit 512 --cpus 2` would. Its root is writable.
func LikeDocker(spec *specs.Spec) {
	spec.Root.Readonly = false
	spec.Process.NoNewPrivileges = false
	spec.Process.OOMScoreAdj = new(0)
	spec.Process.Capabilities = capabilities(
		"CAP_AUDIT_WRITE", "CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_FOWNER", "CAP_FSETID", "CAP_KILL", "CAP_MKNOD",
		"CAP_NET_BIND_SERVICE", "CAP_NET_RAW", "CAP_SETFCAP", "CAP_SETGID", "CAP_SETPCAP", "CAP_SETUID", "CAP_SYS_CHROOT",
	)
	spec.Mounts = append(spec.Mounts, specs.Mount{
		Destination: cgroupRoot, Type: "cgroup", Source: "cgroup", Options: []string{"ro", "nosuid", "nodev", "noexec"},
	})

	linux := spec.Linux
	linux.Namespaces = append(linux.Namespaces, specs.LinuxNamespace{Type: specs.CgroupNamespace})
	linux.MaskedPaths = []string{
		"/proc/acpi", "/proc/asound", "/proc/interrupts", "/proc/kcore", "/proc/keys", "/proc/latency_stats",
		"/proc/sched_debug", "/proc/scsi", "/proc/timer_list", "/proc/timer_stats",
		"/sys/devices/virtual/powercap", "/sys/firmware",
	}
	linux.ReadonlyPaths = []string{"/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"}
	linux.Sysctl = map[string]string{"net.ipv4.ip_unprivileged_port_start": "0", "net.ipv4.ping_group_range": "0 2147483647"}
	linux.Resources.Memory = &specs.LinuxMemory{Limit: new(int64(2 << 30))}
	linux.Resources.Pids = &specs.LinuxPids{Limit: new(int64(512))}
	linux.Resources.CPU = &specs.LinuxCPU{Quota: new(int64(200_000)), Period: new(uint64(100_000))}
	linux.Seccomp = seccompProfile()
}

// seccompProfile allows what ordinary programs call, and refuses the rest, such
// as userfaultfd, ptrace, mount, unshare and setns, with EPERM.
func seccompProfile() *specs.LinuxSeccomp {
	var names []string
	for line := range strings.Lines(allowedSyscalls) {
		if !strings.HasPrefix(line, "#") {
			names = append(names, strings.Fields(line)...)
		}
	}
	allowIf := func(name string, arg specs.LinuxSeccompArg) specs.LinuxSyscall {
		return specs.LinuxSyscall{Names: []string{name}, Action: specs.ActAllow, Args: []specs.LinuxSeccompArg{arg}}
	}
	const (
		newNamespace = unix.CLONE_NEWNS | unix.CLONE_NEWCGROUP | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC |
			unix.CLONE_NEWUSER | unix.CLONE_NEWPID | unix.CLONE_NEWNET
		queryPersonality = 0xffffffff
	)
	return &specs.LinuxSeccomp{
		DefaultAction:   specs.ActErrno,
		DefaultErrnoRet: new(uint(unix.EPERM)),
		Architectures:   []specs.Arch{specs.ArchX86_64, specs.ArchX86, specs.ArchX32},
		Syscalls: []specs.LinuxSyscall{
			{Names: names, Action: specs.ActAllow},
			allowIf("clone", specs.LinuxSeccompArg{Op: specs.OpMaskedEqual, Value: newNamespace}),
			allowIf("socket", specs.LinuxSeccompArg{Op: specs.OpNotEqual, Value: unix.AF_VSOCK}),
			allowIf("personality", specs.LinuxSeccompArg{Op: specs.OpEqualTo, Value: 0}),
			allowIf("personality", specs.LinuxSeccompArg{Op: specs.OpEqualTo, Value: queryPersonality}),
			// A filter can't read clone3's flags. ENOSYS makes libc fall back to clone.
			{Names: []string{"clone3"}, Action: specs.ActErrno, ErrnoRet: new(uint(unix.ENOSYS))},
		},
	}
}
