package lean

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

// terminalStdio makes a terminal in the container's devpts, sends its master to
// the console socket, and returns the other end, which p passes.
func (b *builder) terminalStdio(p *stub.Program) (*os.File, error) {
	master, err := b.openDevice("/dev/pts/ptmx", unix.Mkdev(5, 2), unix.O_RDWR|unix.O_NOCTTY)
	if err != nil {
		return nil, fmt.Errorf("make a terminal: %w", err)
	}
	defer master.Close()
	tty, err := openPeer(int(master.Fd()), b.Process.ConsoleHeight, b.Process.ConsoleWidth)
	if err != nil {
		return nil, fmt.Errorf("make a terminal: %w", err)
	}
	err = b.mountConsole(tty)
	if err == nil {
		err = sendFile(b.Process.ConsoleSocket, master.Name(), master)
	}
	if err != nil {
		tty.Close()
		return nil, err
	}
	install(p, tty, 0, 1, 2)
	p.Call("take the terminal", unix.SYS_IOCTL, 0, unix.TIOCSCTTY, 0)
	GiveStdio(p, 0, b.Process.UID)
	return tty, nil
}

func openPeer(master int, rows, columns uint16) (*os.File, error) {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(master, &fs); err != nil || fs.Type != unix.DEVPTS_SUPER_MAGIC {
		return nil, errors.New(`/dev/pts is not a mount of type "devpts"`)
	}
	if err := unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0); err != nil {
		return nil, os.NewSyscallError("TIOCSPTLCK", err)
	}
	if rows != 0 && columns != 0 {
		if err := unix.IoctlSetWinsize(master, unix.TIOCSWINSZ, &unix.Winsize{Row: rows, Col: columns}); err != nil {
			return nil, os.NewSyscallError("TIOCSWINSZ", err)
		}
	}
	fd, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(master), unix.TIOCGPTPEER, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC)
	if errno != 0 {
		return nil, os.NewSyscallError("TIOCGPTPEER", errno)
	}
	return os.NewFile(fd, "terminal"), nil
}

func (b *builder) mountConsole(tty *os.File) error {
	dev, err := b.root.open("/dev")
	if err != nil {
		return err
	}
	defer dev.close()
	// Unlike ensure, create follows no symbolic link.
	console, err := b.root.create(clean(dev.path+"/console"), unix.S_IFREG)
	if err != nil {
		return err
	}
	defer console.close()
	return bind(int(tty.Fd()), console.fd, 0)
}
