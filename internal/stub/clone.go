package stub

import (
	"os"

	"golang.org/x/sys/unix"
)

// Clone returns another handle on the stub, which is closed by itself.
func (s *Process) Clone() (*Process, error) {
	control, err := dup(s.Control)
	if err != nil {
		return nil, err
	}
	pidfd, err := dup(s.Pidfd)
	if err != nil {
		control.Close()
		return nil, err
	}
	return &Process{Pid: s.Pid, Base: s.Base, Control: control, Pidfd: pidfd}, nil
}

func dup(f *os.File) (*os.File, error) {
	fd, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("dup", err)
	}
	return os.NewFile(uintptr(fd), f.Name()), nil
}
