package capture

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sort"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// Frozen is a parent as it was at its prepare. It is the source of the seed's
// own layer.
type Frozen struct {
	Descriptor *descriptor.Descriptor
	// Pause is how long the parent was stopped.
	Pause time.Duration
	// Bytes is what its store holds once the shadows are drained.
	Bytes uint64
	// InShadow is the pages that are lost with the shadows, unless they are
	// read first.
	InShadow span.Set

	cgroups map[string]string // the parent's

	// By the index of the process.
	shadowPids map[int]int
	shadowMem  map[int]*os.File

	pidfds []*os.File // of the shadows
	// outlast leads to their tracer. It is nil if that was an earlier daemon.
	outlast chan chan<- struct{}

	drained chan struct{}
	drain   sync.Once

	files        []heldFile           // one for each of the descriptor's MappedFiles
	fileMappings []descriptor.Mapping // by their pages in the seed
	unfilled     unfilled
}

func newFrozen(parent *Parent) *Frozen {
	return &Frozen{cgroups: parent.Cgroups, shadowPids: make(map[int]int), shadowMem: make(map[int]*os.File), outlast: make(chan chan<- struct{}), drained: make(chan struct{})}
}

func (f *Frozen) openShadow(process, pid int) (err error) {
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return os.NewSyscallError("pidfd_open", err)
	}
	f.shadowPids[process], f.pidfds = pid, append(f.pidfds, os.NewFile(uintptr(pidfd), "pidfd"))
	f.shadowMem[process], err = os.Open(procfs.Process(pid).Path("mem"))
	return err
}

// ShadowPid returns the pid of a process's shadow, which this program traces until
// it is dismissed.
func (f *Frozen) ShadowPid(process int) int { return f.shadowPids[process] }

// HasRoom reports whether the parent could rewrite that many bytes while their old
// pages are held, and whether it has a memory limit at all.
func (f *Frozen) HasRoom(held uint64) (room, limited bool) {
	room, err := hasRoom(f.cgroups, func() uint64 {
		limited = true
		return held
	})
	return room || err != nil, limited // A cgroup that is being removed needs none.
}

// ReadPages implements store.Source.
func (f *Frozen) ReadPages(ctx context.Context, pages span.Set, buf []byte) error {
	for _, run := range pages {
		for !run.Empty() {
			n, err := f.readSome(ctx, run, buf)
			if err != nil {
				return err
			}
			run.Start, buf = run.Start+n, buf[n:]
		}
	}
	return nil
}

// readSome reads as much of the start of run as lies in one place.
func (f *Frozen) readSome(ctx context.Context, run span.Span, buf []byte) (uint64, error) {
	if n, err := f.unfilled.readSome(ctx, run, buf); n > 0 {
		return n, err
	}
	if f.InShadow.Has(run.Start) {
		n := f.InShadow.Within(run)[0].Len()
		process := descriptor.ProcessAt(run.Start)
		if _, err := f.shadowMem[process].ReadAt(buf[:n], int64(run.Start-descriptor.Origin(process))); err != nil {
			return 0, fmt.Errorf("read the parent's frozen memory at %#x: %w", run.Start, err)
		}
		return n, nil
	}

	i := sort.Search(len(f.fileMappings), func(i int) bool { return f.fileMappings[i].End > run.Start })
	if i == len(f.fileMappings) || !f.fileMappings[i].Has(run.Start) {
		return 0, errors.New("the seed has no pages at " + run.String())
	}
	m := f.fileMappings[i]
	n := run.Clip(m.Span).Len()
	return n, f.files[m.File].read(buf[:n], int64(m.Offset+run.Start-m.Start))
}

// DismissShadow ends the shadows, once InShadow has been read. Where the kernel
// engine holds their memory, it can still be read after that.
func (f *Frozen) DismissShadow() {
	f.drain.Do(func() {
		close(f.drained)
		if f.outlast != nil {
			return
		}
		for _, pidfd := range f.pidfds {
			_ = unix.PidfdSendSignal(int(pidfd.Fd()), unix.SIGCONT, nil, 0) // It may have gone.
		}
	})
}

// Close lets go of all that is frozen.
func (f *Frozen) Close() {
	f.DismissShadow()
	for _, mem := range f.shadowMem {
		mem.Close()
	}
	for _, pidfd := range f.pidfds {
		pidfd.Close()
	}
	for _, held := range f.files {
		if held.file != nil {
			held.file.Close()
		}
	}
}
