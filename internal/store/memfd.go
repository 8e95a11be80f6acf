package store

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

const (
	memfdName = "runm-store"

	// A page lies at its number in the seed. Each process has twice the room of
	// an address space, so that a mapping which mremap has grown still fits.
	fileSize = 1 << 62
)

// IsName reports whether /proc's name for a file is that of a store, in a memfd
// or in the kernel module.
func IsName(name string) bool {
	return name == "/memfd:"+memfdName+" (deleted)" || name == "/mitosis (deleted)"
}

// memfd is a Cache that any kernel has.
type memfd struct{ file, readOnly *os.File }

// New returns an empty store in a memfd.
func New() (*Store, error) {
	fd, err := unix.MemfdCreate(memfdName, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	file := os.NewFile(uintptr(fd), memfdName)
	var cache Cache
	if err = errors.Join(file.Chmod(0o400), file.Truncate(fileSize)); err == nil {
		cache, err = InMemfd(file)
	}
	if err != nil {
		file.Close()
		return nil, fmt.Errorf("make a page store: %w", err)
	}
	return In(cache), nil
}

// InMemfd returns the cache whose Handle is file.
func InMemfd(file *os.File) (Cache, error) {
	readOnly, err := os.Open("/proc/self/fd/" + strconv.Itoa(int(file.Fd())))
	return memfd{file, readOnly}, err
}

func (m memfd) Handle() *os.File { return m.file }

func (memfd) Size() uint64 { return 0 }

func (m memfd) File() *os.File { return m.readOnly }

func (memfd) Fill(span.Set) error { return errors.ErrUnsupported }

// WriteAt uses write(2), which costs half of what a copy into a mapping does.
func (m memfd) WriteAt(data []byte, offset int64) (int, error) { return m.file.WriteAt(data, offset) }

func (m memfd) Drop(pages span.Span) error {
	const punch = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	return os.NewSyscallError("fallocate", unix.Fallocate(int(m.file.Fd()), punch, int64(pages.Start), int64(pages.Len())))
}

func (m memfd) Close() {
	m.readOnly.Close()
	m.file.Close()
}
