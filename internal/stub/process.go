package stub

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

const (
	headerSize = 16
	reportSize = 16
)

// ErrDied means that the stub ended without a report, as when it is killed.
var ErrDied = errors.New("the process was killed while it was being set up (is its memory limit too low, or does its seccomp profile kill it?)")

// Process is a running stub. Its fields are all that another process needs to
// take it over. One goroutine drives it at a time.
type Process struct {
	Pid     int
	Base    uint64
	Control *os.File // the driver's end of the control socket
	Pidfd   *os.File

	paused *Program
	// followers are released and closed with it.
	followers []*Process
}

// Socketpair returns the two ends of a control socket. Both block: a reply
// comes sooner to a thread that waits for it than through the poller.
func Socketpair() (driver, stub *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	return os.NewFile(uintptr(fds[0]), "control"), os.NewFile(uintptr(fds[1]), "control"), nil
}

// Controls returns the control sockets of a stub that waits for its Release: its
// own, and then its followers'.
func (s *Process) Controls() []*os.File {
	all := []*os.File{s.Control}
	for _, f := range s.followers {
		all = append(all, f.Controls()...)
	}
	return all
}

// Waiting returns the stub that has those Controls. It can only be released, or closed.
func Waiting(controls []*os.File) *Process {
	s := &Process{Control: controls[0]}
	for _, control := range controls[1:] {
		s.followers = append(s.followers, &Process{Control: control})
	}
	return s
}

// Program returns an empty program for this stub.
func (s *Process) Program() *Program { return NewProgram(s.Base) }

// Run runs p to its end or its Pause, and returns the last step's result.
func (s *Process) Run(ctx context.Context, p *Program) (uint64, error) {
	message, rights, err := s.load(p)
	if err != nil {
		return 0, err
	}
	return s.result(ctx, message, rights)
}

// Begin is Run in two halves, for a program that fits the socket's buffer: the
// caller works on while the stub runs it, and then calls wait, once.
func (s *Process) Begin(ctx context.Context, p *Program) (wait func() error) {
	message, rights, err := s.load(p)
	if err == nil {
		err = send(int(s.Control.Fd()), message, rights)
	}
	return func() error {
		// If the stub has died, reading says so.
		if err == nil || errors.Is(err, unix.EPIPE) {
			_, err = s.result(ctx, nil, nil)
		}
		return err
	}
}

// load makes p the stub's program, and returns what to send.
func (s *Process) load(p *Program) (message, rights []byte, err error) {
	if message, err = p.encode(); err != nil {
		return nil, nil, err
	}
	s.paused = p
	return message, rightsOf(p.files), nil
}

func rightsOf(files []*os.File) []byte {
	if len(files) == 0 {
		return nil
	}
	fds := make([]int, len(files))
	for i, f := range files {
		fds[i] = int(f.Fd())
	}
	return unix.UnixRights(fds...)
}

func (s *Process) result(ctx context.Context, message, rights []byte) (uint64, error) {
	result, err := s.exchange(ctx, message, rights)
	if errors.Is(err, io.EOF) {
		return 0, ErrDied
	}
	return result, err
}

// Release lets a paused program go on, and waits until it closes the control
// socket. Its followers go first, and each gets the files too.
func (s *Process) Release(ctx context.Context, files ...*os.File) error {
	for _, f := range s.followers {
		// One that runs already may have killed it.
		if err := f.Release(ctx, files...); err != nil && !errors.Is(err, ErrDied) {
			return err
		}
	}
	_, err := s.exchange(ctx, []byte{0}, rightsOf(files))
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// exchange sends a message and reads one report. It returns io.EOF if the stub
// took the message and closed its end.
func (s *Process) exchange(ctx context.Context, message, rights []byte) (uint64, error) {
	conn, err := s.Control.SyscallConn()
	if err != nil {
		return 0, err
	}
	defer context.AfterFunc(ctx, func() {
		_ = conn.Control(func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_RDWR) })
	})()

	var report [reportSize]byte
	if err = send(int(s.Control.Fd()), message, rights); err == nil {
		_, err = io.ReadFull(s.Control, report[:])
	}
	switch {
	case ctx.Err() != nil:
		return 0, context.Cause(ctx)
	case errors.Is(err, unix.EPIPE), errors.Is(err, unix.ECONNRESET):
		return 0, ErrDied
	case err != nil:
		return 0, err
	}
	failed, result := le.Uint64(report[:]), le.Uint64(report[8:])
	if failed != 0 && s.paused == nil {
		return 0, fmt.Errorf("one of its last steps failed, with %d", int64(result))
	}
	if failed != 0 {
		return 0, s.paused.failure(failed, result)
	}
	return result, nil
}

func send(fd int, message, rights []byte) error {
	for len(message) > 0 {
		n, err := unix.SendmsgN(fd, message, rights, nil, unix.MSG_NOSIGNAL)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return os.NewSyscallError("sendmsg", err)
		}
		message, rights = message[n:], nil
	}
	return nil
}

// Dup returns a copy of one of the stub's descriptors.
func (s *Process) Dup(fd int) (int, error) {
	dup, err := unix.PidfdGetfd(int(s.Pidfd.Fd()), fd, 0)
	if err != nil {
		return -1, fmt.Errorf("take descriptor %d from the stub: %w", fd, err)
	}
	return dup, nil
}

// Kill ends the process, whatever it has become.
func (s *Process) Kill() {
	// The only error is that it has ended already.
	_ = unix.PidfdSendSignal(int(s.Pidfd.Fd()), unix.SIGKILL, nil, 0)
}

// Close lets go of the stub. One that nobody drives any more exits.
func (s *Process) Close() {
	for _, f := range s.followers {
		f.Close()
	}
	s.Control.Close()
	s.Pidfd.Close()
}

// Discard kills, reaps and closes a stub that is a child of this process.
func (s *Process) Discard() {
	s.Kill()
	// Any other error means that it was reaped already.
	for errors.Is(unix.Waitid(unix.P_PIDFD, int(s.Pidfd.Fd()), nil, unix.WEXITED, nil), unix.EINTR) {
	}
	s.Close()
}
