package container

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/bundle"
)

// Attachment says how a container's process is tied to the caller.
type Attachment struct {
	Detach        bool   // Return once the process is started.
	ConsoleSocket string // A Unix socket that receives its terminal's master.
	PidfdSocket   string // A Unix socket that receives its pidfd.
	PidFile       string // A file that receives its pid.
	PreserveFDs   int    // How many descriptors it inherits, after stdio and $LISTEN_FDS.
}

// newProcess returns spec in libcontainer's form, with all its descriptors.
func (a Attachment) newProcess(spec *specs.Process, config *configs.Config, isInit bool) (*libcontainer.Process, *stdio, error) {
	process, err := bundle.Process(spec)
	if err != nil {
		return nil, nil, err
	}
	process.Init = isInit
	process.LogLevel = strconv.Itoa(int(logrus.GetLevel()))

	switch handsOverTerminal := a.Detach && spec.Terminal; {
	case handsOverTerminal && a.ConsoleSocket == "":
		return nil, nil, errors.New("cannot allocate tty if runc will detach without setting console socket")
	case !handsOverTerminal && a.ConsoleSocket != "":
		return nil, nil, errors.New("cannot use console socket if runc will not detach or allocate tty")
	}
	if err := a.inheritFDs(process); err != nil {
		return nil, nil, err
	}

	s := &stdio{}
	switch {
	case a.ConsoleSocket != "":
		process.ConsoleSocket, err = s.dial(a.ConsoleSocket)
	case spec.Terminal:
		err = s.useTerminal(process)
	case a.Detach:
		process.Stdin, process.Stdout, process.Stderr = os.Stdin, os.Stdout, os.Stderr
	default:
		err = s.usePipes(process, config)
	}
	if err == nil && a.PidfdSocket != "" {
		process.PidfdSocket, err = s.dial(a.PidfdSocket)
	}
	if err != nil {
		s.close()
		return nil, nil, err
	}
	return process, s, nil
}

// inheritFDs passes on the sockets that systemd activated us with, and then the
// descriptors that the caller asked to preserve.
func (a Attachment) inheritFDs(process *libcontainer.Process) error {
	pass := func(kind string, count int) error {
		for i := range count {
			fd := 3 + len(process.ExtraFiles)
			// A descriptor that closes on exec was not inherited. It is one of
			// our own, such as the log, and must stay out of the container.
			if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err != nil || flags&unix.FD_CLOEXEC != 0 {
				return fmt.Errorf("unable to stat %s %d (of %d): %w", kind, i, count, unix.ENOENT)
			}
			process.ExtraFiles = append(process.ExtraFiles, os.NewFile(uintptr(fd), kind+":"+strconv.Itoa(fd)))
		}
		return nil
	}
	if count := activatedSockets(); process.Init && count > 0 {
		if err := pass("listen-fd", count); err != nil {
			return err
		}
		process.Env = append(process.Env, "LISTEN_FDS="+strconv.Itoa(count), "LISTEN_PID=1")
	}
	return pass("preserved-fd", a.PreserveFDs)
}

// inherits reports whether an init gets more of our descriptors than its stdio.
func (a Attachment) inherits() bool { return a.PreserveFDs > 0 || activatedSockets() > 0 }

func activatedSockets() int {
	count, err := strconv.Atoi(os.Getenv("LISTEN_FDS"))
	if err != nil || os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) {
		return 0
	}
	return count
}

// dial connects to a Unix socket on the process's behalf.
func (s *stdio) dial(path string) (*os.File, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	file, err := conn.File()
	if err != nil {
		return nil, err
	}
	s.theirs = append(s.theirs, file)
	return file, nil
}

// writePidFile replaces path in one step, so that no reader finds it empty.
func writePidFile(path string, pid int) error {
	if path == "" {
		return nil
	}
	temp := filepath.Join(filepath.Dir(path), "."+filepath.Base(path))
	file, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	_, err = file.WriteString(strconv.Itoa(pid))
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		_ = os.Remove(temp)
	}
	return err
}
