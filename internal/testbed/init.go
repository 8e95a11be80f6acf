package testbed

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// runInit is PID 1: it furnishes the namespaces, starts the program, and reaps
// orphans until the program ends.
func runInit() (int, error) {
	if os.Getpid() != 1 {
		return 0, fmt.Errorf("%s is set outside a test bed: unset it", stageEnv)
	}
	// A cgroup namespace is a thread's, and the program must inherit it.
	runtime.LockOSThread()

	groups, err := decodeCgroups(os.Getenv(cgroupEnv))
	if err != nil {
		return 0, err
	}
	if err := mountPrivate(); err != nil {
		return 0, err
	}
	if err := groups.enter(); err != nil {
		return 0, err
	}
	if err := linkUp("lo"); err != nil {
		return 0, err
	}

	quit := make(chan os.Signal, 1)
	signal.Notify(quit, unix.SIGQUIT)
	program := self(stageEnv + "=" + stageInside)
	if err := program.Start(); err != nil {
		return 0, err
	}
	go func() { _ = program.Process.Signal(<-quit) }()
	return reapUntil(program.Process.Pid)
}

func mountPrivate() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("make mounts private: %w", err)
	}
	if err := replaceMount("/proc", "proc", ""); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", "/run", "tmpfs", unix.MS_NOSUID, "mode=755"); err != nil {
		return fmt.Errorf("mount /run: %w", err)
	}
	return nil
}

// replaceMount takes the old mount away first: a covered one would stay in
// mountinfo, where libcontainer looks for cgroups.
func replaceMount(dir, fstype, options string) error {
	if err := unix.Unmount(dir, unix.MNT_DETACH); err != nil {
		return fmt.Errorf("unmount %s: %w", dir, err)
	}
	if err := unix.Mount(fstype, dir, fstype, unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, options); err != nil {
		return fmt.Errorf("mount %s: %w", dir, err)
	}
	return nil
}

func linkUp(name string) error {
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = netlink.LinkSetUp(link)
	}
	if err != nil {
		return fmt.Errorf("bring %s up: %w", name, err)
	}
	return nil
}

func reapUntil(pid int) (int, error) {
	for {
		var status syscall.WaitStatus
		got, err := syscall.Wait4(-1, &status, unix.WALL, nil)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return 0, fmt.Errorf("wait for the program: %w", err)
		}
		if got == pid {
			return exitCode(status), nil
		}
	}
}
