package lean

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/leanpool"
)

// enterNamespaces moves the thread to the container's network, IPC, UTS and
// mount namespaces, for the stub to inherit.
func (b *builder) enterNamespaces() (err error) {
	shell := cmp.Or(b.Shell, new(leanpool.Shell))
	var machine unix.Utsname
	if err := unix.Uname(&machine); err != nil {
		return os.NewSyscallError("uname", err)
	}
	if err := b.enter(configs.NEWNET, "network", shell.Network); err != nil {
		return err
	}
	if err := b.enter(configs.NEWIPC, "ipc", shell.IPC); err != nil {
		return err
	}
	if err := b.enter(configs.NEWUTS, "uts", shell.UTS); err != nil {
		return err
	}
	if shell.UTS != nil && b.Config.Namespaces.IsPrivate(configs.NEWUTS) {
		// The machine may have been renamed since the shell was made.
		if err := setNames(unix.ByteSliceToString(machine.Nodename[:]), unix.ByteSliceToString(machine.Domainname[:])); err != nil {
			return err
		}
	}

	if err := unix.Unshare(unix.CLONE_FS | unix.CLONE_NEWNS); err != nil {
		return fmt.Errorf("make a mount namespace: %w", err)
	}
	if b.proc, err = b.open("/proc", unix.O_PATH|unix.O_DIRECTORY); err != nil {
		return err
	}
	// pivot_root moves the stub's working directory only if that is the root.
	return os.NewSyscallError("chdir", unix.Chdir("/"))
}

// enter joins the namespace that the bundle names, or else a pooled or a new one.
func (b *builder) enter(kind configs.NamespaceType, name string, pooled *os.File) (err error) {
	flag := (&configs.Namespace{Type: kind}).Syscall()
	path := b.Config.Namespaces.PathOf(kind)
	switch {
	case !b.Config.Namespaces.Contains(kind):
	case path != "":
		var fd int
		if fd, err = b.open(path, unix.O_RDONLY|unix.O_NONBLOCK); err == nil {
			err = unix.Setns(fd, flag)
		}
	case pooled != nil:
		b.pooled = append(b.pooled, name)
		err = unix.Setns(int(pooled.Fd()), flag)
	case kind == configs.NEWNET:
		var fresh *leanpool.Shell
		if fresh, err = leanpool.NewShell(leanpool.Namespaces{Network: true}); err == nil {
			defer fresh.Close()
			err = unix.Setns(int(fresh.Network.Fd()), flag)
		}
	default:
		err = unix.Unshare(flag)
	}
	if err != nil {
		return fmt.Errorf("enter the %s namespace: %w", name, err)
	}
	return nil
}

func (b *builder) setNames() error { return setNames(b.Config.Hostname, b.Config.Domainname) }

func setNames(host, domain string) error {
	if host != "" {
		if err := unix.Sethostname([]byte(host)); err != nil {
			return os.NewSyscallError("sethostname", err)
		}
	}
	if domain != "" {
		return os.NewSyscallError("setdomainname", unix.Setdomainname([]byte(domain)))
	}
	return nil
}

// setSysctls can use the machine's /proc: a sysctl belongs to the namespace of
// the thread that opens it.
func (b *builder) setSysctls() error {
	for key, value := range b.Config.Sysctl {
		if err := b.writeProc("sys/"+strings.ReplaceAll(key, ".", "/"), value); err != nil {
			return fmt.Errorf("set sysctl %s: %w", key, err)
		}
	}
	return nil
}
