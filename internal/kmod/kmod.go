// Package kmod is the interface of mitosis.ko, as kernel/mitosis.h defines it.
// It decides nothing, and imports only span.
package kmod

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// Path is the module's device.
const Path = "/dev/mitosis"

// Version is that of the interface.
const Version = 1

// ErrNotLoaded means that there is no device.
var ErrNotLoaded = errors.New("the mitosis module is not loaded; install mitosis-dkms, and `modprobe mitosis`")

const (
	ioc      = 0xb9 << 8
	iocWrite = 1 << 30
	iocRead  = 2 << 30

	iocGetVersion  = ioc | 0x40
	iocNewStore    = ioc | 0x41
	iocNewShadow   = ioc | 0x42
	iocListen      = ioc | 0x43 | iocWrite | iocRead | unsafe.Sizeof(endpoints{})<<16
	iocConnect     = ioc | 0x44 | iocWrite | unsafe.Sizeof(endpoints{})<<16
	iocUnmap       = ioc | 0x46 | iocWrite | unsafe.Sizeof(array{})<<16
	iocSetRoutes   = ioc | 0x48 | iocWrite | unsafe.Sizeof(array{})<<16
	iocFill        = ioc | 0x49 | iocWrite | unsafe.Sizeof(array{})<<16
	iocSupply      = ioc | 0x4a | iocWrite | unsafe.Sizeof(supply{})<<16
	iocDrop        = ioc | 0x4b | iocWrite | 16<<16
	iocGetCounters = ioc | 0x4c | iocRead | unsafe.Sizeof(Counters{})<<16
	iocNewChild    = ioc | 0x4d
	iocWake        = ioc | 0x50
	iocPopulate    = ioc | 0x51 | iocWrite | unsafe.Sizeof(process{})<<16
	iocGetLayout   = ioc | 0x52 | iocWrite | unsafe.Sizeof(process{})<<16
	iocBegin       = ioc | 0x53 | iocWrite | unsafe.Sizeof(process{})<<16
	iocAwait       = ioc | 0x58
	iocGrant       = ioc | 0x59 | iocWrite | iocRead | unsafe.Sizeof(grant{})<<16
)

// array holds a real pointer, so the runtime keeps its elements alive, and
// follows them if they move with a stack.
type array struct {
	pointer unsafe.Pointer
	count   uint64
}

func arrayOf[T any](elements []T) array {
	return array{unsafe.Pointer(unsafe.SliceData(elements)), uint64(len(elements))}
}

// object is one of the module's descriptors. It may be closed while it is in use.
type object struct{ file *os.File }

// File returns the object's descriptor, which stays its own.
func (o object) File() *os.File { return o.file }

// Close lets go of the object. It ends once nothing in the kernel refers to it.
func (o object) Close() { o.file.Close() }

// withFD keeps the descriptor open while f runs.
func (o object) withFD(f func(fd uintptr) error) error {
	raw, err := o.file.SyscallConn()
	if err != nil {
		return err
	}
	var inner error
	if err := raw.Control(func(fd uintptr) { inner = f(fd) }); err != nil {
		return err
	}
	return inner
}

// call makes an ioctl whose argument is a number.
func (o object) call(request, arg uintptr) (result int, err error) {
	err = o.withFD(func(fd uintptr) error {
		r, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, request, arg)
		result = int(r)
		return orNil(errno)
	})
	return result, err
}

// pass makes an ioctl whose argument is a structure.
func pass[T any](o object, request uintptr, arg *T) (result int, err error) {
	err = o.withFD(func(fd uintptr) error {
		r, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, request, uintptr(unsafe.Pointer(arg)))
		result = int(r)
		return orNil(errno)
	})
	return result, err
}

func orNil(errno unix.Errno) error {
	if errno == 0 {
		return nil
	}
	return errno
}

func newObject(kind string, fd int, err error) (object, error) {
	if err != nil {
		return object{}, fmt.Errorf("make a %s in the kernel: %w", kind, err)
	}
	return object{os.NewFile(uintptr(fd), "mitosis "+kind)}, nil
}

// Device makes the other objects.
type Device struct{ object }

// Open opens the device, if the module speaks this version.
func Open() (*Device, error) {
	file, err := os.Open(Path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrNotLoaded
	}
	if err != nil {
		return nil, err
	}
	d := &Device{object{file}}
	version, err := d.call(iocGetVersion, 0)
	if err == nil && version != Version {
		err = fmt.Errorf("the module has version %d of the interface, and runm has %d; install mitosis-dkms from runm's release, and load it again", version, Version)
	}
	if err != nil {
		d.Close()
		return nil, fmt.Errorf("%s: %w", Path, err)
	}
	return d, nil
}

// Shadow keeps a process's address space, even after it has exited.
type Shadow struct{ object }

// NewShadow holds the memory of a process that the caller traces.
func (d *Device) NewShadow(pid int) (*Shadow, error) {
	fd, err := d.call(iocNewShadow, uintptr(pid))
	o, err := newObject("shadow", fd, err)
	if err != nil {
		return nil, err
	}
	return &Shadow{o}, nil
}

// ShadowIn returns the shadow whose File is file.
func ShadowIn(file *os.File) *Shadow { return &Shadow{object{file}} }

// Unmap removes addresses from a shadow whose process has exited.
func (s *Shadow) Unmap(addresses span.Set) error {
	all := arrayOf(addresses)
	_, err := pass(s.object, iocUnmap, &all)
	return err
}
