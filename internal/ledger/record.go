// Package ledger carries a node's state from one daemon to the next. It imports
// only procfs.
//
// A daemon's descriptors outlive it in its warden. A record says what some of them
// are. It is a memfd in the same table, so it lasts exactly as long as they do, and
// nothing is left on disk. The daemon may die between any two system calls, so:
//
//   - a record is made after the descriptors that it names, and closed before them;
//   - it only grows, and an entry that was cut short does not count.
package ledger

import (
	"encoding/binary"
	"fmt"
	"os"
	"sync"
	"syscall"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"
)

// A record is a version byte, and entries: a length of four bytes, and CBOR. The
// first entry is a state, and the rest are changes to it.
const (
	version    = 1
	namePrefix = "runm-ledger:"

	// slack is how much a small record may grow before it is worth rewriting.
	slack = 16 << 10
)

// Paths and names are bytes, and need not be UTF-8.
var encoding = sync.OnceValue(func() cbor.EncMode {
	mode, _ := cbor.EncOptions{String: cbor.StringToByteString, Time: cbor.TimeRFC3339Nano}.EncMode() // They are valid.
	return mode
})

// FD is a descriptor's number in the daemon that wrote a record. Zero is none.
type FD int32

// Of returns a file's number, or zero if it is nil or closed.
func Of(f syscall.Conn) (fd FD) {
	if raw, err := f.SyscallConn(); err == nil {
		_ = raw.Control(func(n uintptr) { fd = FD(n) })
	}
	return fd
}

// Record is one thing's state. A nil one records nothing. Its owner orders the calls.
type Record struct {
	kind        string
	fd          int
	first, size int64
}

// New makes a record of the given kind.
func New(kind string, state any) (*Record, error) {
	b, err := appendEntry([]byte{version}, state)
	if err != nil {
		return nil, err
	}
	fd, err := unix.MemfdCreate(namePrefix+kind, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("record a %s: %w", kind, os.NewSyscallError("memfd_create", err))
	}
	r := &Record{kind: kind, fd: fd, first: int64(len(b))}
	if err := r.write(b); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func appendEntry(b []byte, entry any) ([]byte, error) {
	body, err := encoding().Marshal(entry)
	return append(binary.BigEndian.AppendUint32(b, uint32(len(body))), body...), err
}

func (r *Record) write(b []byte) error {
	n, err := unix.Pwrite(r.fd, b, r.size)
	if err == nil && n < len(b) {
		err = unix.ENOMEM
		_ = unix.Ftruncate(r.fd, r.size) // It only frees memory.
	}
	if err != nil {
		return fmt.Errorf("record a %s: %w", r.kind, err)
	}
	r.size += int64(n)
	return nil
}

// FD returns the number by which other records name this one. It never changes.
func (r *Record) FD() FD {
	if r == nil {
		return 0
	}
	return FD(r.fd)
}

// Size returns where the next change will lie.
func (r *Record) Size() int64 { return r.size }

// Append adds a change.
func (r *Record) Append(change any) error {
	if r == nil {
		return nil
	}
	b, err := appendEntry(nil, change)
	if err != nil {
		return err
	}
	return r.write(b)
}

// Compact starts the record anew from a state, in one step, once its changes
// outweigh its first entry. If that fails, it stays as it was.
func (r *Record) Compact(state func() any) {
	if r == nil || r.size < 2*r.first+slack {
		return
	}
	fresh, err := New(r.kind, state())
	if err != nil {
		return
	}
	defer fresh.Close()
	if unix.Dup3(fresh.fd, r.fd, unix.O_CLOEXEC) == nil {
		r.first, r.size = fresh.first, fresh.size
	}
}

// Close deletes the record.
func (r *Record) Close() {
	if r != nil && r.fd >= 0 {
		unix.Close(r.fd)
		r.fd = -1
	}
}
