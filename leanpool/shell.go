package leanpool

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/osthread"
)

// Shell holds namespaces and a cgroup that no process has used. Any of them may
// be nil. To keep a part past Close, take it and set its field to nil; a
// namespace also lasts for as long as a process is in it.
type Shell struct {
	Network *os.File // Its loopback interface is up.
	IPC     *os.File
	UTS     *os.File // It has the names that the machine had when it was made.
	Cgroup  *Cgroup
}

// NewShell makes a shell of namespaces now, with no pool.
func NewShell(want Namespaces) (*Shell, error) {
	s := new(Shell)
	err := osthread.Run(func() (err error) {
		if want.Network {
			if s.Network, err = unshare(unix.CLONE_NEWNET, "net"); err != nil {
				return err
			}
			if err := raiseLoopback(); err != nil {
				return fmt.Errorf("bring up the loopback interface: %w", err)
			}
		}
		if want.IPC {
			if s.IPC, err = unshare(unix.CLONE_NEWIPC, "ipc"); err != nil {
				return err
			}
		}
		if want.UTS {
			s.UTS, err = unshare(unix.CLONE_NEWUTS, "uts")
		}
		return err
	})
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Files returns the shell's namespaces, to send to another process. The shell
// still owns them.
func (s *Shell) Files() []*os.File {
	var files []*os.File
	for _, f := range []*os.File{s.Network, s.IPC, s.UTS} {
		if f != nil {
			files = append(files, f)
		}
	}
	return files
}

// FromFiles makes a shell again from its Files, in any order. It takes them
// over, and closes them if it fails.
func FromFiles(files []*os.File) (*Shell, error) {
	s := new(Shell)
	slots := map[int]**os.File{unix.CLONE_NEWNET: &s.Network, unix.CLONE_NEWIPC: &s.IPC, unix.CLONE_NEWUTS: &s.UTS}
	for i, f := range files {
		kind, err := unix.IoctlRetInt(int(f.Fd()), unix.NS_GET_NSTYPE)
		slot := slots[kind]
		if err != nil || slot == nil || *slot != nil {
			for _, f := range files {
				f.Close()
			}
			return nil, fmt.Errorf("file %d is not a shell's one network, IPC or UTS namespace", i)
		}
		*slot = f
	}
	return s, nil
}

// Close releases the parts that the shell still has, and leaves it empty. A nil
// shell has none.
func (s *Shell) Close() (err error) {
	if s == nil {
		return nil
	}
	for _, f := range s.Files() {
		err = errors.Join(err, f.Close())
	}
	if s.Cgroup != nil {
		err = errors.Join(err, s.Cgroup.Close())
	}
	*s = Shell{}
	return err
}

// unshare moves the calling thread to a new namespace, and opens it.
func unshare(flag int, name string) (*os.File, error) {
	if err := unix.Unshare(flag); err != nil {
		return nil, fmt.Errorf("make a %s namespace: %w", name, err)
	}
	fd, err := unix.Open("/proc/thread-self/ns/"+name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open the new %s namespace: %w", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

func raiseLoopback() error {
	// Any socket takes the ioctl, and this kind is there without IPv4.
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	lo, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	lo.SetUint16(unix.IFF_UP | unix.IFF_LOOPBACK)
	return unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, lo)
}
