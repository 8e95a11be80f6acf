package container

import (
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"
)

// stdio is our side of a process's streams. A foreground process gets pipes or
// a terminal of its own, and we copy to and from them: with our descriptors it
// could reopen, chown or type into whatever they refer to.
type stdio struct {
	theirs []*os.File // What the process inherits, until it has done so.

	stdin, stdout, stderr *os.File // Our ends of its pipes, if it has pipes.
	copying               sync.WaitGroup

	terminal *terminal // Nil unless it has a terminal and is in the foreground.
}

func (s *stdio) usePipes(process *libcontainer.Process, config *configs.Config) error {
	// Reopening /dev/stdout takes permission on the pipe, so in a user
	// namespace the pipes must belong to the container's root.
	uid, err := config.HostRootUID()
	if err != nil {
		return err
	}
	gid, err := config.HostRootGID()
	if err != nil {
		return err
	}
	for i, ours := range []**os.File{&s.stdin, &s.stdout, &s.stderr} {
		var fds [2]int
		if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
			return os.NewSyscallError("pipe2", err)
		}
		if ours == &s.stdin {
			fds[0], fds[1] = fds[1], fds[0]
		}
		// Non-blocking, our end waits in Go's poller and ties up no thread.
		if err := unix.SetNonblock(fds[0], true); err != nil {
			return os.NewSyscallError("fcntl", err)
		}
		*ours = os.NewFile(uintptr(fds[0]), "pipe")
		s.theirs = append(s.theirs, os.NewFile(uintptr(fds[1]), "pipe"))
		if err := unix.Fchown(fds[1], uid, gid); err != nil {
			return fmt.Errorf("give the pipe for fd %d to the container's root: %w", i, err)
		}
	}
	process.Stdin, process.Stdout, process.Stderr = s.theirs[0], s.theirs[1], s.theirs[2]

	// Output flows at once, or a talkative hook in the container would block.
	s.copying.Go(func() { pump(os.Stdout, s.stdout); s.stdout.Close() })
	s.copying.Go(func() { pump(os.Stderr, s.stderr); s.stderr.Close() })
	return nil
}

func (s *stdio) useTerminal(process *libcontainer.Process) (err error) {
	s.terminal, process.ConsoleSocket, err = newTerminal()
	if err == nil {
		s.theirs = append(s.theirs, process.ConsoleSocket)
	}
	return err
}

// connect is called once the process exists. Our stdin is not read before, so
// that a failed command consumes none of it.
func (s *stdio) connect() error {
	s.closeTheirs()
	if s.terminal != nil {
		return s.terminal.connect()
	}
	if s.stdin != nil {
		go func() { pump(s.stdin, os.Stdin); s.stdin.Close() }()
	}
	return nil
}

// drain waits for the rest of an exited process's output.
func (s *stdio) drain() {
	if s.terminal != nil {
		s.terminal.drain()
	}
	s.copying.Wait()
}

func (s *stdio) close() {
	s.closeTheirs()
	if s.terminal != nil {
		s.terminal.close()
	}
}

func (s *stdio) closeTheirs() {
	for _, file := range s.theirs {
		file.Close()
	}
	s.theirs = nil
}

// pump copies until either side ends. It hides the files from io.Copy, whose
// copy_file_range and splice would race with others that share a file offset.
func pump(to io.Writer, from io.Reader) {
	_, _ = io.Copy(struct{ io.Writer }{to}, struct{ io.Reader }{from})
}
