// Package stub is the tiny freestanding program that becomes a child, and the
// means to drive it. The stub decides nothing: it makes the system calls of
// each Program that it is sent. The package imports only procfs and span.
package stub

/*
#include "abi.h"

extern const char runm_stub_code[];
extern const int runm_stub_size;

static const void *stub_code(void) { return runm_stub_code; }
static int stub_size(void) { return runm_stub_size; }
*/
import "C"

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

const (
	// ControlFD is the descriptor on which a stub expects its control socket.
	ControlFD = C.STUB_CONTROL_FD

	// DefaultBase is where a stub lives unless the seed has memory there. It
	// is off a 2 MiB boundary, so that the stub never touches a huge page.
	DefaultBase = 0x2000_0001_0000

	arenaSize = 64 << 20

	maxFiles = C.STUB_MAX_FILES

	mailbox    = C.STUB_PAGE
	boxControl = mailbox + C.BOX_CONTROL
	boxFiles   = mailbox + C.BOX_FILES
	boxProgram = mailbox + C.BOX_PROGRAM

	stepSize    = C.STEP_SIZE
	flagWant    = C.FLAG_WANT
	doEnd       = C.DO_END
	doThread    = C.DO_THREAD
	doBarrier   = C.DO_BARRIER
	doSigreturn = C.DO_SIGRETURN
)

// Arena returns the memory that a stub at base needs once it runs.
func Arena(base uint64) span.Span { return span.Span{Start: base, End: base + arenaSize} }

// Executable returns a sealed program file that runs a stub at base.
func Executable(base uint64) (_ *os.File, retErr error) {
	const flags = unix.MFD_CLOEXEC | unix.MFD_ALLOW_SEALING
	fd, err := unix.MemfdCreate("runm-stub", flags|unix.MFD_EXEC)
	if errors.Is(err, unix.EINVAL) { // MFD_EXEC came with Linux 6.3.
		fd, err = unix.MemfdCreate("runm-stub", flags)
	}
	if err != nil {
		return nil, fmt.Errorf("make an executable memfd (vm.memfd_noexec must be below 2): %w", err)
	}
	f := os.NewFile(uintptr(fd), "runm-stub")
	defer func() {
		if retErr != nil {
			f.Close()
		}
	}()

	if _, err := f.Write(elfImage(base, C.GoBytes(C.stub_code(), C.stub_size()))); err != nil {
		return nil, err
	}
	const seals = unix.F_SEAL_SEAL | unix.F_SEAL_SHRINK | unix.F_SEAL_GROW | unix.F_SEAL_WRITE
	if _, err := unix.FcntlInt(f.Fd(), unix.F_ADD_SEALS, seals); err != nil {
		return nil, fmt.Errorf("seal the stub: %w", err)
	}
	return f, nil
}
