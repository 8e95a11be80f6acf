package descriptor

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// FD is a file descriptor.
type FD struct {
	Number int
	// File is an index into Files. Descriptors made by dup or fork share one.
	File        int
	CloseOnExec bool `cbor:",omitempty"`

	// What follows is set up through this descriptor. What belongs to the open
	// file is on the first of its descriptors alone.
	Locks []Lock `cbor:",omitempty"`
	Owner *Owner `cbor:",omitempty"`
	Marks []Mark `cbor:",omitempty"`
}

// FileKind says how a child gets an open file.
type FileKind uint8

const (
	// Stdio is the child's own stdin, stdout or stderr.
	Stdio FileKind = iota
	// Named is whatever the child's root has at a path.
	Named
	// PipeEnd is an end of one of Pipes.
	PipeEnd
	// SocketFile is one of Sockets.
	SocketFile
	// Epoll is an epoll set.
	Epoll
	// Eventfd is an eventfd.
	Eventfd
	// NamelessFile is one of Nameless.
	NamelessFile
	// POSIXQueueFile is one of the IPC POSIXQueues.
	POSIXQueueFile
	// Timerfd is a timerfd.
	Timerfd
	// Signalfd is a signalfd.
	Signalfd
	// Pidfd is a pidfd.
	Pidfd
	// Inotify is an inotify instance.
	Inotify
	// Master is the master of one of Terminals.
	Master
	// Slave is its other end.
	Slave
	// RingFile is an io_uring.
	RingFile
)

// File is an open file description.
type File struct {
	Kind FileKind
	// Index is 0, 1 or 2 for Stdio; for a Pidfd, the id of its process, or 0 if
	// that has gone; or else an index into the list that Kind names.
	Index int
	// Flags are those of open(2).
	Flags int

	Watches []Watch  `cbor:",omitempty"` // of an Epoll
	Counter *Counter `cbor:",omitempty"` // of an Eventfd
	Alarm   *Alarm   `cbor:",omitempty"` // of a Timerfd
	Signals uint64   `cbor:",omitempty"` // of a Signalfd
	Ring    *Ring    `cbor:",omitempty"` // of a RingFile

	Path   string `cbor:",omitempty"` // of a Named file
	Type   uint32 `cbor:",omitempty"` // the S_IFMT bits of its mode
	Offset int64  `cbor:",omitempty"`
}

// IsListed reports whether it is a directory that has been read to its end. Only
// in /proc does the offset of one mean the same to a child.
func (f *File) IsListed() bool {
	return f.Kind == Named && f.Type == unix.S_IFDIR && f.Offset != 0 && !strings.HasPrefix(f.Path+"/", "/proc/")
}

// Access is the owner and the mode of a pipe or a socket, which have no path.
type Access struct {
	Mode, UID, GID uint32
}

const maxFD = 1 << 30

func (d *Descriptor) validateFiles() error {
	for _, f := range d.Files {
		switch {
		case slices.ContainsFunc(f.Watches, func(w Watch) bool { return w.Process < 0 || w.Process >= len(d.Processes) }):
			return errors.New("an epoll set watches a file of no process")
		case f.Kind == Named:
			if err := validatePath(f.Path); err != nil {
				return err
			}
		case f.Kind == Stdio && 0 <= f.Index && f.Index <= 2:
		case f.Kind == PipeEnd && 0 <= f.Index && f.Index < len(d.Pipes):
		case f.Kind == SocketFile && 0 <= f.Index && f.Index < len(d.Sockets):
		case f.Kind == POSIXQueueFile && 0 <= f.Index && f.Index < len(d.IPC.POSIXQueues):
		case f.Kind == NamelessFile && 0 <= f.Index && f.Index < len(d.Nameless):
		case f.Kind == Epoll, f.Kind == Eventfd && f.Counter != nil, f.Kind == Timerfd && f.Alarm != nil:
		case f.Kind == Signalfd, f.Kind == Pidfd, f.Kind == Inotify, f.Kind == RingFile:
		case (f.Kind == Master || f.Kind == Slave) && 0 <= f.Index && f.Index < len(d.Terminals):
		default:
			return fmt.Errorf("an open file has kind %d and index %d", f.Kind, f.Index)
		}
	}
	return nil
}

func (d *Descriptor) validateFDs(fds []FD) error {
	last := -1
	for _, fd := range fds {
		if fd.Number <= last || fd.Number > maxFD || fd.File < 0 || fd.File >= len(d.Files) {
			return fmt.Errorf("fd %d is out of order, or has no file", fd.Number)
		}
		last = fd.Number
		for _, m := range fd.Marks {
			if err := validatePath(m.Path); err != nil {
				return err
			}
		}
	}
	return nil
}
