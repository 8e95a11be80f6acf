package container

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/containerd/console"
	"golang.org/x/sys/unix"
)

// drainLimit is more than a terminal buffers. It ends the drain when a process
// that was left behind keeps writing.
const drainLimit = 1 << 20

// terminal joins the caller's terminal to that of a foreground process, which
// makes its own inside the container and sends us the master.
type terminal struct {
	host     console.Console
	received chan error // Yields once master is set, or can't be.
	master   *os.File
	copied   chan struct{} // Closed when the output has all been copied.
}

// newTerminal also returns the socket on which the process sends the master.
func newTerminal() (*terminal, *os.File, error) {
	host, err := hostTerminal()
	if err != nil {
		return nil, nil, err
	}
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	t := &terminal{host: host, received: make(chan error, 1), copied: make(chan struct{})}
	// An exec'd process doesn't wait for us, so set its terminal up as it comes.
	go func() {
		defer unix.Close(fds[0])
		t.received <- t.receive(fds[0])
	}()
	return t, os.NewFile(uintptr(fds[1]), "console socket"), nil
}

// hostTerminal finds the caller's terminal, even if all of stdio is redirected.
func hostTerminal() (console.Console, error) {
	for _, file := range []*os.File{os.Stderr, os.Stdout, os.Stdin} {
		if host, err := console.ConsoleFromFile(file); err == nil {
			return host, nil
		}
	}
	tty, err := os.Open("/dev/tty")
	if err != nil {
		return nil, fmt.Errorf("%w (the process wants a terminal and there is none: set process.terminal to false, or detach with --console-socket)", err)
	}
	return console.ConsoleFromFile(tty)
}

func (t *terminal) receive(socket int) error {
	fd, err := receiveFD(socket)
	if err != nil {
		return fmt.Errorf("receive the container's terminal: %w", err)
	}
	// The host's terminal adds the carriage returns: twice would be too many.
	err = errors.Join(console.ClearONLCR(uintptr(fd)), unix.SetNonblock(fd, true))
	t.master = os.NewFile(uintptr(fd), "terminal")
	t.resize()
	return err
}

func receiveFD(socket int) (int, error) {
	name, control := make([]byte, unix.PathMax), make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(socket, name, control, unix.MSG_CMSG_CLOEXEC)
	for errors.Is(err, unix.EINTR) {
		_, n, _, _, err = unix.Recvmsg(socket, name, control, unix.MSG_CMSG_CLOEXEC)
	}
	if err != nil {
		return 0, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) != 1 {
		return 0, errors.New("no descriptor was sent")
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil || len(fds) != 1 {
		return 0, errors.New("no single descriptor was sent")
	}
	return fds[0], nil
}

func (t *terminal) connect() error {
	if err := <-t.received; err != nil {
		return err
	}
	if err := t.host.SetRaw(); err != nil {
		return fmt.Errorf("failed to set the terminal from the stdin: %w", err)
	}
	raw, err := t.master.SyscallConn()
	if err != nil {
		return err
	}
	go pump(t.master, os.Stdin)
	go func() {
		defer close(t.copied)
		buf := make([]byte, 32<<10)
		// A master reads EIO whenever nothing has the terminal open, but a
		// process may open it again. So only drain's deadline ends the copy.
		var n int
		read := func(fd uintptr) bool {
			n, _ = unix.Read(int(fd), buf)
			return n > 0
		}
		for raw.Read(read) == nil {
			_, _ = os.Stdout.Write(buf[:n])
		}
		_ = raw.Control(func(fd uintptr) {
			for left := drainLimit; left > 0 && read(fd); left -= n {
				_, _ = os.Stdout.Write(buf[:n])
			}
		})
	}()
	return nil
}

// resize gives the process's terminal the size of the caller's.
func (t *terminal) resize() {
	size, err := unix.IoctlGetWinsize(int(t.host.Fd()), unix.TIOCGWINSZ)
	if err != nil {
		return
	}
	if raw, err := t.master.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.IoctlSetWinsize(int(fd), unix.TIOCSWINSZ, size) })
	}
}

func (t *terminal) drain() {
	if t.master.SetReadDeadline(time.Now()) == nil {
		<-t.copied
	}
}

// close puts the caller's terminal back as it was.
func (t *terminal) close() {
	_ = t.host.Reset()
}
