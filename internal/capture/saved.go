package capture

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

// Saved is a Frozen, for the ledger. It is true until that is closed.
type Saved struct {
	Pause        time.Duration
	InShadow     span.Set
	Cgroups      map[string]string
	ShadowMem    map[int]ledger.FD
	Pidfds       []ledger.FD
	Files        []savedFile
	FileMappings []descriptor.Mapping
	Unfilled     []descriptor.Extent
}

type savedFile struct {
	File     ledger.FD
	Path     string
	Size     int64
	Modified unix.Timespec
	// Where the seed's own copy lies in its store.
	CopyOffset, CopySize int64
}

// Save returns what Recover takes.
func (f *Frozen) Save() *Saved {
	s := &Saved{
		Pause: f.Pause, InShadow: f.InShadow, Cgroups: f.cgroups, ShadowMem: make(map[int]ledger.FD),
		FileMappings: f.fileMappings, Unfilled: f.unfilled.files,
	}
	for process, mem := range f.shadowMem {
		s.ShadowMem[process] = ledger.Of(mem)
	}
	for _, pidfd := range f.pidfds {
		s.Pidfds = append(s.Pidfds, ledger.Of(pidfd))
	}
	for _, held := range f.files {
		file := savedFile{File: ledger.Of(held.file), Path: held.path, Size: held.stat.Size, Modified: held.stat.Mtim}
		file.CopyOffset, file.CopySize = int64(held.copy.Start), int64(held.copy.Len())
		s.Files = append(s.Files, file)
	}
	return s
}

// Pidfds returns those of the shadows, which stay its own.
func (f *Frozen) Pidfds() []*os.File { return f.pidfds }

// Outlast makes the shadows stay if this process dies. Somebody must then recover
// them, or kill them. It is called once, before DismissShadow.
func (f *Frozen) Outlast() {
	if f.outlast != nil {
		done := make(chan struct{})
		f.outlast <- done
		<-done
	}
}

// Recover returns what an earlier daemon had frozen. ancestor is the memory of the
// parent's own seed, if it had one.
func Recover(estate *ledger.Estate, s *Saved, d *descriptor.Descriptor, pages *store.Store, ancestor *engine.Memory) (_ *Frozen, err error) {
	take := func(fd ledger.FD) *os.File {
		file, failed := estate.File(fd)
		err = errors.Join(err, failed)
		return file
	}
	f := &Frozen{
		Descriptor: d, Pause: s.Pause, InShadow: s.InShadow, cgroups: s.Cgroups, shadowMem: make(map[int]*os.File),
		drained: make(chan struct{}), fileMappings: s.FileMappings,
	}
	if ancestor != nil {
		f.unfilled = unfilled{ancestor.Layer(0), s.Unfilled}
	}
	for process, mem := range s.ShadowMem {
		f.shadowMem[process] = take(mem)
	}
	for _, pidfd := range s.Pidfds {
		f.pidfds = append(f.pidfds, take(pidfd))
	}
	for _, file := range s.Files {
		held := heldFile{file: take(file.File), path: file.Path, stat: unix.Stat_t{Size: file.Size, Mtim: file.Modified}}
		held.copy, held.pages = span.Span{End: uint64(file.CopySize)}.Plus(uint64(file.CopyOffset)), pages
		f.files = append(f.files, held)
	}
	return f, err
}
