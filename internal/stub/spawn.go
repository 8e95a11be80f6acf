package stub

import (
	"fmt"
	"os"
	"strconv"
	"syscall"
)

// Spawn starts a stub at base as a child of this process, in the namespaces of
// the calling thread, with the given stdin, stdout and stderr. It sets
// attr.PidFD. The caller reaps the stub.
func Spawn(base uint64, stdio [3]*os.File, attr syscall.SysProcAttr) (*Process, error) {
	exe, err := Executable(base)
	if err != nil {
		return nil, err
	}
	defer exe.Close()
	control, theirs, err := Socketpair()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()

	pidfd := -1
	attr.PidFD = &pidfd
	files := []uintptr{stdio[0].Fd(), stdio[1].Fd(), stdio[2].Fd(), theirs.Fd(), exe.Fd()}
	pid, err := syscall.ForkExec(Path, []string{"runm-stub"}, &syscall.ProcAttr{Files: files, Sys: &attr})
	if err != nil {
		control.Close()
		return nil, fmt.Errorf("start the stub: %w", err)
	}
	return &Process{Pid: pid, Base: base, Control: control, Pidfd: os.NewFile(uintptr(pidfd), "pidfd")}, nil
}

// Path names the Executable in a process that has it just after the control
// socket.
var Path = "/proc/self/fd/" + strconv.Itoa(ControlFD+1)
