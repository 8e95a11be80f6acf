// Package check tries what a fork needs of its host. It imports control,
// engine/user, fabric, host, kmod, procfs and stub.
package check

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"text/tabwriter"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer/seccomp"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/engine/user"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/stub"
)

// A probe returns what it found, or what is missing and how to get it.
type probe struct {
	name     string
	required bool
	try      func() (string, error)
}

// Report writes a line for each probe, and fails if the host can't fork.
func Report(w io.Writer, node string) error {
	probes := []probe{
		{"privileges", true, privileges},
		{"kernel", true, kernel},
		{"cgroups", true, cgroupVersion},
		{"engine", true, memoryEngine},
		{"checkpoint", true, checkpointSupport},
		{"ptrace", true, ptraceScope},
		{"stub", true, runStub},
		{"seccomp", false, seccompSupport},
		{"overlay", false, overlaySupport},
		{"user namespaces", false, exists("/dev/userfaultfd", "a child in a user namespace needs /dev/userfaultfd, from Linux 6.1")},
		{"time namespaces", false, exists("/proc/self/timens_offsets", "a seed from a node with a longer uptime needs CONFIG_TIME_NS")},
		{"kernel module", false, kernelModule},
		{"rdma", false, rdmaDevices},
		{"daemon", false, func() (string, error) { return daemonState(node) }},
	}

	table := tabwriter.NewWriter(w, 0, 1, 2, ' ', 0)
	var missing []string
	for _, p := range probes {
		found, err := p.try()
		verdict := "ok"
		switch {
		case err != nil && p.required:
			verdict, found, missing = "MISSING", err.Error(), append(missing, p.name)
		case err != nil:
			verdict, found = "limited", err.Error()
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", verdict, p.name, found)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	if len(missing) > 0 {
		return fmt.Errorf("this host cannot fork; see above for %s", strings.Join(missing, ", "))
	}
	_, err := fmt.Fprintln(w, "This host can fork.")
	return err
}

func privileges() (string, error) {
	const needed = 1<<unix.CAP_SYS_ADMIN | 1<<unix.CAP_SYS_PTRACE
	if err := control.RequireRoot(); err != nil {
		return "", err
	}
	if procfs.Self.Record("status").Number("CapEff", 16)&needed != needed {
		return "", errors.New("run as root, with CAP_SYS_ADMIN and CAP_SYS_PTRACE")
	}
	return "root", nil
}

func kernel() (string, error) {
	var name unix.Utsname
	if err := unix.Uname(&name); err != nil {
		return "", err
	}
	release := unix.ByteSliceToString(name.Release[:])
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err != nil || major < 5 || major == 5 && minor < 14 {
		return "", fmt.Errorf("this is Linux %s; boot 5.14 or later", release)
	}
	_, err := host.VDSO()
	return "Linux " + release, err
}

func cgroupVersion() (string, error) {
	switch hierarchies, err := host.Cgroups(); {
	case err != nil || len(hierarchies) == 0:
		return "", errors.New("mount cgroup2 at " + host.CgroupRoot)
	case cgroups.IsCgroup2UnifiedMode():
		return "v2", nil
	}
	return "v1", nil
}

// memoryEngine names the one that a new daemon would pick.
func memoryEngine() (string, error) {
	if _, err := kernelModule(); err == nil {
		return "kernel (" + kmod.Path + ")", nil
	}
	return "user (userfaultfd)", user.Check()
}

func kernelModule() (string, error) {
	device, err := kmod.Open()
	if err != nil {
		return "", err
	}
	device.Close()
	return fmt.Sprint("mitosis, version ", kmod.Version), nil
}

func rdmaDevices() (string, error) {
	devices := fabric.Devices()
	if len(devices) == 0 {
		return "", errors.New("no device; pages cross TCP")
	}
	return strings.Join(devices, ", ") + "; used only with `runm daemon --rdma`", nil
}

func checkpointSupport() (string, error) {
	_, timersErr := procfs.Self.Read("timers")
	_, childrenErr := procfs.Dir("/proc/thread-self").Read("children")
	if timersErr != nil || childrenErr != nil {
		return "", errors.New("boot a kernel with CONFIG_CHECKPOINT_RESTORE")
	}
	return "CONFIG_CHECKPOINT_RESTORE", nil
}

func ptraceScope() (string, error) {
	if scope, _ := os.ReadFile("/proc/sys/kernel/yama/ptrace_scope"); strings.TrimSpace(string(scope)) == "3" {
		return "", errors.New("set kernel.yama.ptrace_scope below 3, and reboot")
	}
	return "allowed", nil
}

func runStub() (string, error) {
	s, err := stub.Spawn(stub.DefaultBase, [3]*os.File{os.Stdin, os.Stdout, os.Stderr}, syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID})
	if err != nil {
		return "", err
	}
	defer s.Discard()
	_, err = s.Run(context.Background(), s.Program())
	return "runs in a new pid namespace", err
}

func seccompSupport() (string, error) {
	if !seccomp.Enabled {
		return "", errors.New("bundles with a seccomp profile are refused; build with -tags seccomp")
	}
	major, minor, micro := seccomp.Version()
	return fmt.Sprintf("libseccomp %d.%d.%d", major, minor, micro), nil
}

func overlaySupport() (string, error) {
	fd, err := unix.Fsopen("overlay", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return "", errors.New("`runm fork` with a writable root needs overlayfs; modprobe overlay")
	}
	unix.Close(fd)
	return "overlayfs", nil
}

func exists(path, cure string) func() (string, error) {
	return func() (string, error) {
		if _, err := os.Stat(path); err != nil {
			return "", errors.New(cure)
		}
		return "supported", nil
	}
}

func daemonState(node string) (string, error) {
	c, err := control.Dial(node)
	if errors.Is(err, control.ErrNoDaemon) {
		return "will start in " + control.NodeDir(node) + " when it is needed", nil
	}
	if err != nil {
		return "", err
	}
	defer c.Close()
	info, err := control.Describe.Call(context.Background(), c, control.None{})
	transport := "tcp"
	if info.RDMA != "" {
		transport = "rdma on " + info.RDMA
	}
	return fmt.Sprintf("runs in %s; engine %s, transport %s", control.NodeDir(node), info.Engine, transport), err
}
