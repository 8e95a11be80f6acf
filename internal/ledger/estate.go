package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

var decoding = sync.OnceValue(func() cbor.DecMode {
	mode, _ := cbor.DecOptions{
		MaxArrayElements: math.MaxInt32, ByteStringToString: cbor.ByteStringToStringAllowed, ByteStringToTime: cbor.ByteStringToTimeAllowed,
	}.DecMode() // They are valid.
	return mode
})

// Estate is what a daemon has left with its warden. To read it changes nothing, so
// a daemon that dies while it does so leaves it whole for the next.
type Estate struct {
	dir     procfs.Dir
	pidfd   int
	fds     []int
	records map[FD]*Left
	kinds   map[string][]*Left
}

// Left is a record in an estate.
type Left struct {
	FD FD
	// Size is what the Record's was, after its last whole entry.
	Size    int64
	kind    string
	entries [][]byte
}

// Open reads the records of a process. The pidfd stays the caller's.
func Open(pid, pidfd int) (*Estate, error) {
	e := &Estate{dir: procfs.Process(pid), pidfd: pidfd, records: make(map[FD]*Left), kinds: make(map[string][]*Left)}
	var err error
	if e.fds, err = e.dir.Numbers("fd"); err != nil {
		return nil, err
	}
	for _, fd := range e.fds {
		link, _ := e.dir.Link("fd/" + strconv.Itoa(fd)) // The warden's own may come and go.
		kind, ok := strings.CutPrefix(strings.TrimSuffix(link, " (deleted)"), "/memfd:"+namePrefix)
		if !ok {
			continue
		}
		left, err := e.read(FD(fd), kind)
		if err != nil {
			return nil, fmt.Errorf("the record of a %s: %w", kind, err)
		}
		if len(left.entries) > 0 {
			e.records[left.FD], e.kinds[kind] = left, append(e.kinds[kind], left)
		}
	}
	return e, nil
}

func (e *Estate) read(fd FD, kind string) (*Left, error) {
	f, err := e.File(fd)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	b, err := io.ReadAll(io.NewSectionReader(f, 0, math.MaxInt64))
	left := &Left{FD: fd, Size: 1, kind: kind}
	if err != nil || len(b) == 0 {
		return left, err
	}
	if b[0] != version {
		return nil, fmt.Errorf("it has version %d, and this runm reads version %d; start the newer one", b[0], version)
	}
	for b = b[1:]; len(b) >= 4; {
		end := 4 + int(binary.BigEndian.Uint32(b))
		if end > len(b) {
			break
		}
		left.entries, left.Size, b = append(left.entries, b[4:end]), left.Size+int64(end), b[end:]
	}
	return left, nil
}

// All returns the records of a kind. One that was being compacted is there twice,
// and both say the same.
func (e *Estate) All(kind string) []*Left { return e.kinds[kind] }

// Record returns the record that another names.
func (e *Estate) Record(fd FD) (*Left, error) {
	if e.records[fd] == nil {
		return nil, fmt.Errorf("the last daemon left no record %d", fd)
	}
	return e.records[fd], nil
}

// Read decodes a record's state, and returns its changes in order.
func Read[Change any](left *Left, state any) ([]Change, error) {
	changes := make([]Change, len(left.entries)-1)
	err := decoding().Unmarshal(left.entries[0], state)
	for i := range changes {
		err = errors.Join(err, decoding().Unmarshal(left.entries[i+1], &changes[i]))
	}
	if err != nil {
		return nil, fmt.Errorf("the record of a %s: %w", left.kind, err)
	}
	return changes, nil
}

// Dup returns a descriptor of this process's for the same open file.
func (e *Estate) Dup(fd FD) (int, error) {
	own, err := unix.PidfdGetfd(e.pidfd, int(fd), 0)
	if err != nil {
		return -1, fmt.Errorf("take descriptor %d from the warden: %w", fd, err)
	}
	return own, nil
}

// File is Dup as a file, which is nil for no descriptor.
func (e *Estate) File(fd FD) (*os.File, error) {
	if fd == 0 {
		return nil, nil
	}
	own, err := e.Dup(fd)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(own), "inherited"), nil
}

// Stat calls f for each descriptor, whether or not a record names it.
func (e *Estate) Stat(f func(FD, *unix.Statx_t)) {
	for _, fd := range e.fds {
		var st unix.Statx_t
		// A child's stdio may lie on a network file system that hangs.
		if unix.Statx(unix.AT_FDCWD, e.dir.FD(fd), unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &st) == nil {
			f(FD(fd), &st)
		}
	}
}
