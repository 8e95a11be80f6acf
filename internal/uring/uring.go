// Package uring reads and sets the memory that an io_uring shares with the
// kernel. It imports only osthread.
package uring

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/osthread"
)

const (
	// EntriesOffset is where the submission entries are mapped from. The queues
	// lie below.
	EntriesOffset = 0x10000000

	entrySize      = 64
	completionSize = 16

	setupCompletions = 1 << 3
	setupDirect      = 1 << 16
)

var le = binary.LittleEndian

// Params is struct io_uring_params. The kernel fills in the offsets.
type Params struct {
	Submissions, Completions, Flags uint32
	_                               [7]uint32

	Head, Tail uint32
	_          [4]uint32
	Array      uint32
	_          [3]uint32

	CompletionHead, CompletionTail uint32
	_                              [3]uint32
	Results                        uint32
	_                              [4]uint32
}

// NewParams asks for queues of the given sizes. A direct ring has no array of
// indexes into its entries.
func NewParams(submissions, completions uint32, direct bool) Params {
	p := Params{Submissions: submissions, Completions: completions, Flags: setupCompletions}
	if direct {
		p.Flags |= setupDirect
	}
	return p
}

// Ring is the memory of somebody's io_uring.
type Ring struct {
	Params
	Queues, Entries []byte
	fd              int
}

// Map maps a ring that was made with the given parameters.
func Map(fd int, p Params) (_ *Ring, err error) {
	// Only a ring's maker is told its layout. Another of the same kind has the same.
	if err := osthread.Run(func() error {
		twin, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, uintptr(p.Submissions), uintptr(unsafe.Pointer(&p)), 0)
		if errno != 0 {
			return os.NewSyscallError("io_uring_setup", errno)
		}
		return unix.Close(int(twin))
	}); err != nil {
		return nil, err
	}
	r := &Ring{Params: p, fd: fd}
	const readWrite = unix.PROT_READ | unix.PROT_WRITE
	size := max(p.Results+p.Completions*completionSize, p.Array+p.Submissions*4)
	if p.Flags&setupDirect != 0 {
		size = p.Results + p.Completions*completionSize
	}
	if r.Queues, err = unix.Mmap(fd, 0, int(size), readWrite, unix.MAP_SHARED); err == nil {
		r.Entries, err = unix.Mmap(fd, EntriesOffset, int(p.Submissions)*entrySize, readWrite, unix.MAP_SHARED)
	}
	if err != nil {
		r.Close()
		return nil, fmt.Errorf("map an io_uring: %w", err)
	}
	return r, nil
}

// Close unmaps the ring, and leaves its descriptor open.
func (r *Ring) Close() {
	_, _ = unix.Munmap(r.Queues), unix.Munmap(r.Entries) // They fail only for what was not mapped.
}

// Get returns the word at one of the offsets.
func (r *Ring) Get(offset uint32) uint32 { return le.Uint32(r.Queues[offset:]) }

// Set changes the word at one of the offsets.
func (r *Ring) Set(offset, value uint32) { le.PutUint32(r.Queues[offset:], value) }

// Advance has a new ring serve so many requests. Its entries are zeros, which
// ask for nothing.
func (r *Ring) Advance(requests uint32) error {
	// A thread that has submitted stays tied to the ring.
	return osthread.Run(func() error {
		for done := uint32(0); done < requests; {
			batch := min(requests-done, r.Submissions)
			done += batch
			r.Set(r.Tail, done)
			if _, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(batch), 0, 0, 0, 0); errno != 0 {
				return os.NewSyscallError("io_uring_enter", errno)
			}
			if r.Get(r.Head) != done || r.Get(r.CompletionTail) != done {
				return errors.New("an io_uring did not serve its empty requests at once")
			}
			r.Set(r.CompletionHead, done)
		}
		return nil
	})
}
