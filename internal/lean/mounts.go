package lean

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

// fdDir is the thread's working directory while it mounts. mount(2) takes only
// paths, and from there a descriptor's number is a path to its file, even once
// the machine's /proc is detached.
const fdDir = "/proc/thread-self/fd"

func fdPath(fd int) string { return strconv.Itoa(fd) }

// prepareRoot cuts the mount namespace off from the machine's, and makes the
// root a mount of its own.
func (b *builder) prepareRoot() (err error) {
	rootfs, propagation := b.Config.Rootfs, b.Config.RootPropagation
	all := uintptr(propagation)
	if all == 0 {
		all = unix.MS_SLAVE | unix.MS_REC
	}
	if err := unix.Mount("", "/", "", all, ""); err != nil {
		return fmt.Errorf("set the propagation of mounts: %w", err)
	}
	own := uintptr(unix.MS_PRIVATE)
	if propagation&unix.MS_SLAVE != 0 {
		own = unix.MS_SLAVE
	}
	if err := isolate(rootfs, own); err != nil {
		return err
	}

	if b.Overlay && !b.Config.Readonlyfs {
		if b.Upper, err = overlay(rootfs); err != nil {
			return err
		}
	}
	if b.Upper == nil {
		if err := unix.Mount(rootfs, rootfs, "", unix.MS_BIND|unix.MS_REC, ""); err != nil {
			return &os.PathError{Op: "bind", Path: rootfs, Err: err}
		}
	}
	b.root.path = rootfs
	if b.root.fd, err = b.open(rootfs, unix.O_PATH|unix.O_DIRECTORY); err != nil {
		return err
	}
	return os.Chdir(fdDir)
}

// isolate sets the propagation of the mount that holds path, so that what is
// mounted there stays in this namespace.
func isolate(path string, propagation uintptr) error {
	for {
		err := unix.Mount("", path, "", propagation, "")
		if err == nil {
			return nil
		}
		// EINVAL means that it is no mount point.
		if !errors.Is(err, unix.EINVAL) || path == "/" {
			return &os.PathError{Op: "set the propagation of", Path: path, Err: err}
		}
		path = filepath.Dir(path)
	}
}

func (b *builder) mountAll() error {
	for _, m := range b.Config.Mounts {
		var err error
		switch {
		case m.Device != "cgroup":
			err = b.mount(m)
		case cgroups.IsCgroup2UnifiedMode():
			err = b.mount(&configs.Mount{Source: m.Source, Device: "cgroup2", Destination: m.Destination, Flags: m.Flags, Data: m.Data})
		default:
			err = b.mountCgroupV1(m)
		}
		if err != nil {
			return fmt.Errorf("error mounting %q to rootfs at %q: %w", m.Source, m.Destination, err)
		}
		// The first mount is usually /proc, which needs the stub. It is free now.
		b.enroll()
	}
	return nil
}

func (b *builder) mount(m *configs.Mount) error {
	point, existed, err := b.mountPoint(m)
	if err != nil {
		return err
	}
	defer point.close()
	if err := checkMountPoint(m, point.path); err != nil {
		return err
	}

	flags, data := m.Flags, m.Data
	if sealedLater(m) {
		flags &^= unix.MS_RDONLY
	}
	if m.Device == "tmpfs" && existed {
		if data, err = inheritMode(point, data); err != nil {
			return err
		}
	}
	switch m.Device {
	case "cgroup2":
		b.enroll()
		fallthrough
	case "proc":
		err = b.runAt(point, func(p *stub.Program) {
			p.Call("mount "+m.Device, unix.SYS_MOUNT, m.Source, ".", m.Device, flags, data)
		})
	default:
		err = unix.Mount(m.Source, fdPath(point.fd), m.Device, uintptr(flags), data)
	}
	if err != nil {
		return err
	}
	return b.adjust(m, point.path)
}

// mountPoint opens a mount's destination, which it makes if need be.
func (b *builder) mountPoint(m *configs.Mount) (_ place, existed bool, _ error) {
	point, err := b.root.open(m.Destination)
	if !errors.Is(err, unix.ENOENT) {
		return point, true, err
	}
	if err := checkMountPoint(m, point.path); err != nil {
		return point, false, err
	}
	kind := uint32(unix.S_IFDIR)
	if m.IsBind() {
		source, err := os.Stat(m.Source)
		if err != nil {
			return point, false, err
		}
		if !source.IsDir() {
			kind = unix.S_IFREG
		}
	}
	point, err = b.root.create(point.path, kind)
	return point, false, err
}

// checkMountPoint refuses the places where a symbolic link must not lead a mount.
func checkMountPoint(m *configs.Mount, path string) error {
	switch {
	case (m.Device == "proc" || m.Device == "sysfs") && path != clean(m.Destination):
		// It would escape its masks.
		return fmt.Errorf("filesystem %q must be mounted on ordinary directory", m.Device)
	case path == "/":
		return errors.New("the mountpoint is on the top of rootfs")
	case within(path, "/proc") && (path != "/proc" || m.Device != "proc"):
		return fmt.Errorf("%q cannot be mounted because it is inside /proc", path)
	}
	return nil
}

// inheritMode gives a tmpfs the mode of the directory that it covers, unless
// its options name one.
func inheritMode(point place, data string) (string, error) {
	var st unix.Stat_t
	if err := unix.Fstat(point.fd, &st); err != nil {
		return "", os.NewSyscallError("fstat", err)
	}
	mode := fmt.Sprintf("mode=%04o", st.Mode&^unix.S_IFMT)
	if data == "" {
		return mode, nil
	}
	return mode + "," + data, nil
}

// runAt has the stub run the steps that body adds, in a directory. It is for the
// file systems that show the pid or cgroup namespace of whoever mounts them.
func (b *builder) runAt(point place, body func(*stub.Program)) error {
	dir, err := dupFile(point.fd)
	if err != nil {
		return err
	}
	defer dir.Close()
	p := b.stub.Program()
	fd := p.Pass(dir)
	p.Call("enter the mount point", unix.SYS_FCHDIR, fd)
	body(p)
	p.Call("leave the mount point", unix.SYS_CHDIR, "/")
	p.Call("close the mount point", unix.SYS_CLOSE, fd)
	return b.run(p)
}

func dupFile(fd int) (*os.File, error) {
	dup, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("dup", err)
	}
	return os.NewFile(uintptr(dup), "mount point"), nil
}

// adjust applies what mount(2) can't while it mounts: propagation, and the flags
// of a bind mount.
func (b *builder) adjust(m *configs.Mount, path string) error {
	reflag := m.IsBind() && (m.Flags&^(unix.MS_BIND|unix.MS_REC) != 0 || m.ClearedFlags != 0)
	recursive := m.IsBind() && m.RecAttr != nil
	if len(m.PropagationFlags) == 0 && !reflag && !recursive {
		return nil
	}
	// The descriptor that was mounted on still leads beneath the mount.
	top, err := b.root.openExact(path, unix.O_PATH)
	if err != nil {
		return err
	}
	defer top.close()
	for _, flag := range m.PropagationFlags {
		if err := unix.Mount("", fdPath(top.fd), "", uintptr(flag), ""); err != nil {
			return fmt.Errorf("set its propagation: %w", err)
		}
	}
	if reflag {
		if err := remount(top.fd, m.Flags); err != nil {
			return err
		}
	}
	if recursive {
		return os.NewSyscallError("mount_setattr", unix.MountSetattr(top.fd, "", unix.AT_EMPTY_PATH|unix.AT_RECURSIVE, m.RecAttr))
	}
	return nil
}

// remount replaces the flags of the mount whose top is fd.
func remount(fd, flags int) error {
	return os.NewSyscallError("remount", unix.Mount("", fdPath(fd), "", uintptr(flags|unix.MS_REMOUNT|unix.MS_BIND), ""))
}

// sealedLater reports whether a read-only mount stays writable until
// sealMounts, so that mount points and devices can be made in it.
func sealedLater(m *configs.Mount) bool {
	return m.Flags&unix.MS_RDONLY != 0 && (m.Device == "tmpfs" || filepath.Clean(m.Destination) == "/dev")
}
