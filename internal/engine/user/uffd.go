package user

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// From linux/userfaultfd.h.
const (
	iocNew          = 0xaa00
	iocAPI          = 0xc018aa3f
	iocRegister     = 0xc020aa00
	iocWake         = 0x8010aa02
	iocCopy         = 0xc028aa03
	iocZeropage     = 0xc020aa04
	iocWriteProtect = 0xc018aa06
	iocContinue     = 0xc020aa07

	apiVersion = 0xaa

	featureFork         = 1 << 1
	featureRemap        = 1 << 2
	featureRemove       = 1 << 3
	featureMissingShmem = 1 << 5
	featureUnmap        = 1 << 6
	featureMinorShmem   = 1 << 10

	modeMissing  = 1 << 0
	modeMinor    = 1 << 2
	modeDontWake = 1 << 0

	eventFault  = 0x12
	eventFork   = 0x13
	eventRemap  = 0x14
	eventRemove = 0x15
	eventUnmap  = 0x16

	faultWrite = 1 << 0

	uffdFlags = unix.O_CLOEXEC | unix.O_NONBLOCK
)

// message is struct uffd_msg.
type message struct {
	Event uint8
	_     [7]byte
	Arg   [3]uint64
}

// uffd is a userfaultfd. Its calls act on the address space that made it,
// whoever makes them.
type uffd int

func (u uffd) ioctl(request uintptr, arg []uint64) error {
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(u), request, uintptr(unsafe.Pointer(&arg[0])))
	if errno != 0 {
		return errno
	}
	return nil
}

// handshake asks for the events that keep a layout true. Without the one for
// fork, the new process would not be registered, and its first read of a hole
// would put a page of zeros into the store.
func (u uffd) handshake() error {
	const features = featureFork | featureRemap | featureRemove | featureUnmap | featureMissingShmem | featureMinorShmem
	if err := u.ioctl(iocAPI, []uint64{apiVersion, features, 0}); err != nil {
		return fmt.Errorf("userfaultfd lacks minor faults on shared memory (Linux 5.14), or runm lacks CAP_SYS_PTRACE: %w", err)
	}
	return nil
}

func (u uffd) register(s span.Span, mode uint64) error {
	if err := u.ioctl(iocRegister, []uint64{s.Start, s.Len(), mode, 0}); err != nil {
		return fmt.Errorf("register %v with userfaultfd: %w", s, err)
	}
	return nil
}

func (u uffd) read(into []message) ([]message, error) {
	const size = int(unsafe.Sizeof(message{}))
	n, err := unix.Read(int(u), unsafe.Slice((*byte)(unsafe.Pointer(&into[0])), len(into)*size))
	return into[:max(n, 0)/size], err
}

func (u uffd) wake(s span.Span) error { return u.ioctl(iocWake, []uint64{s.Start, s.Len()}) }

// alive reports whether the address space still exists. Nothing announces its
// end. No range is ever write-protected, so this call changes nothing.
func (u uffd) alive() bool {
	return !errors.Is(u.ioctl(iocWriteProtect, []uint64{1 << 40, span.PageSize, modeDontWake << 1}), unix.ESRCH)
}

// share maps the store's own pages at s.
func (u uffd) share(s span.Span) error {
	return u.install(iocContinue, s, func(s span.Span) []uint64 { return []uint64{s.Start, s.Len(), modeDontWake, 0} })
}

// zero maps the kernel's page of zeros all over s.
func (u uffd) zero(s span.Span) error {
	return u.install(iocZeropage, s, func(s span.Span) []uint64 { return []uint64{s.Start, s.Len(), modeDontWake, 0} })
}

// copy gives s private pages that hold data, which is a buffer of the pool's:
// aligned to a page, and never moved by the runtime.
func (u uffd) copy(s span.Span, data []byte) error {
	return u.install(iocCopy, s, func(rest span.Span) []uint64 {
		source := uintptr(unsafe.Pointer(&data[rest.Start-s.Start]))
		return []uint64{rest.Start, uint64(source), rest.Len(), modeDontWake, 0}
	})
}

// install repeats an ioctl until all of s is mapped, and leaves alone the
// pages that were. It fails with ENOENT unless s lies in one mapping, and with
// EAGAIN while an event is on its way.
func (u uffd) install(request uintptr, s span.Span, argFor func(span.Span) []uint64) error {
	for !s.Empty() {
		arg := argFor(s)
		err := u.ioctl(request, arg)
		switch done := int64(arg[len(arg)-1]); {
		case done > 0:
			s.Start += uint64(done)
		case errors.Is(err, unix.EEXIST):
			s.Start += span.PageSize
		default:
			return err
		}
	}
	return nil
}
