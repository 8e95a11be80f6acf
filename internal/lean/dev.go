package lean

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	devices "github.com/opencontainers/cgroups/devices/config"
	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"
)

var nullDevice = unix.Mkdev(1, 3)

// ownsDev reports whether /dev is ours to fill, and not a bind mount.
func (b *builder) ownsDev() bool {
	return !slices.ContainsFunc(b.Config.Mounts, func(m *configs.Mount) bool {
		return m.IsBind() && filepath.Clean(m.Destination) == "/dev"
	})
}

func (b *builder) populateDev() error {
	if !b.ownsDev() {
		return nil
	}
	dev, err := b.root.ensure("/dev", unix.S_IFDIR)
	if err != nil {
		return err
	}
	defer dev.close()
	for _, device := range b.Config.Devices {
		if device.Path == "" || filepath.Clean(device.Path) == "/dev/ptmx" {
			continue
		}
		if err := b.makeDevice(dev, device); err != nil {
			return fmt.Errorf("make the device %s: %w", device.Path, err)
		}
	}

	if err := unix.Unlinkat(dev.fd, "ptmx", 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return &os.PathError{Op: "remove", Path: "/dev/ptmx", Err: err}
	}
	links := [][2]string{
		{"ptmx", "pts/ptmx"},
		{"fd", "/proc/self/fd"},
		{"stdin", "/proc/self/fd/0"},
		{"stdout", "/proc/self/fd/1"},
		{"stderr", "/proc/self/fd/2"},
	}
	if unix.Faccessat(b.proc, "kcore", unix.F_OK, 0) == nil {
		links = append(links, [2]string{"core", "/proc/kcore"})
	}
	for _, link := range links {
		if err := dev.symlink(link[1], link[0]); err != nil {
			return err
		}
	}
	return nil
}

func (b *builder) makeDevice(dev place, device *devices.Device) error {
	var kind uint32
	switch device.Type {
	case devices.BlockDevice:
		kind = unix.S_IFBLK
	case devices.CharDevice:
		kind = unix.S_IFCHR
	case devices.FifoDevice:
		kind = unix.S_IFIFO
	default:
		return fmt.Errorf("%c is not a valid device type", device.Type)
	}
	number, err := device.Mkdev()
	if err != nil {
		return err
	}
	dir, name := filepath.Split(clean(device.Path))
	parent := dev
	if dir != "/dev/" {
		if parent, err = b.root.ensure(dir, unix.S_IFDIR); err != nil {
			return err
		}
		defer parent.close()
	}

	umask := unix.Umask(0) // It is the thread's own.
	err = unix.Mknodat(parent.fd, name, kind|uint32(device.FileMode), int(number))
	unix.Umask(umask)
	path := filepath.Join(parent.path, name)
	switch {
	case errors.Is(err, unix.EEXIST):
		return nil
	case errors.Is(err, unix.EPERM): // Our own cgroup forbids it.
		return b.mount(&configs.Mount{Source: device.Path, Destination: path, Device: "bind", Flags: unix.MS_BIND})
	case err != nil:
		return os.NewSyscallError("mknod", err)
	}

	node, err := b.root.openExact(path, unix.O_PATH)
	if err != nil {
		return err
	}
	defer node.close()
	if !isDevice(node.fd, kind, number) {
		return errors.New("it was replaced as it was being made")
	}
	return os.NewSyscallError("chown", unix.Fchownat(node.fd, "", int(device.Uid), int(device.Gid), unix.AT_EMPTY_PATH))
}

func isDevice(fd int, kind uint32, number uint64) bool {
	var st unix.Stat_t
	return unix.Fstat(fd, &st) == nil && st.Mode&unix.S_IFMT == kind && (kind == unix.S_IFIFO || st.Rdev == number)
}

// openDevice opens a character device of the container's, having checked that
// it is one: the thread isn't bound by the container's device rules.
func (b *builder) openDevice(path string, number uint64, flags int) (*os.File, error) {
	node, err := b.root.open(path)
	if err != nil {
		return nil, err
	}
	defer node.close()
	if !isDevice(node.fd, unix.S_IFCHR, number) {
		return nil, fmt.Errorf("container's %s is invalid", path)
	}
	fd, err := unix.Open(fdPath(node.fd), flags|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

func (b *builder) openNull(flags int) (*os.File, error) {
	return b.openDevice(os.DevNull, nullDevice, flags)
}
