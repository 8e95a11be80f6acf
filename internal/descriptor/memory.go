package descriptor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// AddressSpace is the addresses that a process can map.
var AddressSpace = span.Span{Start: 0, End: 1<<47 - span.PageSize}

// Origin returns where the address space of one of Processes begins in a seed.
// The seed's pages are numbered so: by their process's origin, plus their address.
func Origin(process int) uint64 { return uint64(process) << originShift }

// ProcessAt returns the index of the process that has a page of a seed.
func ProcessAt(page uint64) int { return int(page >> originShift) }

const originShift = 48

// LayerID names a layer on every node. It is as secret as the descriptor.
type LayerID [16]byte

// Extent is a run of a seed's pages that hold data. A page in no extent is zeros.
type Extent struct {
	span.Span
	// Layer is an index into Layers, and Offset is where the pages lie in that
	// layer: where they were in the seed that it was made for. Pages that
	// processes shared lie where the first of them has them.
	Layer  int    `cbor:",omitempty"`
	Offset uint64 `cbor:",omitempty"`
	// FromFile is set if the program believes that a file backs the pages.
	FromFile bool `cbor:",omitempty"`
}

// Part returns the part of e inside bounds.
func (e Extent) Part(bounds span.Span) Extent {
	part := e.Clip(bounds)
	e.Offset += part.Start - e.Start
	e.Span = part
	return e
}

// Memory is an address space.
type Memory struct {
	Mappings []Mapping
	// Bounds are the first eleven fields of struct prctl_mm_map: code, data,
	// brk, stack, arguments and environment.
	Bounds [11]uint64
	Auxv   []byte
	// Executable is an index into MappedFiles, or -1.
	Executable int
	// Membarrier holds the registration commands of membarrier(2) in force.
	Membarrier uint32
}

// MappingKind says where a child gets a mapping's contents.
type MappingKind uint8

const (
	// Private memory is paged from the seed.
	Private MappingKind = iota
	// Stack memory grows down, so it must be truly anonymous. It is copied.
	Stack
	// OfNameless is the child's copy of one of Nameless.
	OfNameless
	// CleanFile is the child's own copy of a file if that is the same, and
	// else is paged from the seed.
	CleanFile
	// SharedFile is the child's own file at that path, whatever it holds.
	SharedFile
	// VDSO is the kernel's code, with the data pages below it.
	VDSO
	// OfSegment is the child's copy of one of the IPC Segments.
	OfSegment
	// OfRing is the memory of an io_uring among Files.
	OfRing
)

// Mapping is one of the program's mappings.
type Mapping struct {
	span.Span
	Kind MappingKind `cbor:",omitempty"`
	Prot int         `cbor:",omitempty"`
	// File is an index into MappedFiles, Nameless, Segments or Files.
	File   int    `cbor:",omitempty"`
	Offset uint64 `cbor:",omitempty"`
	// SeesWrites marks a file that is MAP_SHARED, and can only be read.
	SeesWrites bool `cbor:",omitempty"`
	// Unshared marks a nameless file that is MAP_PRIVATE.
	Unshared bool `cbor:",omitempty"`

	NoReserve  bool `cbor:",omitempty"`
	DontFork   bool `cbor:",omitempty"`
	DontDump   bool `cbor:",omitempty"`
	WipeOnFork bool `cbor:",omitempty"`
	Sealed     bool `cbor:",omitempty"`
	// Guard is set if MADV_GUARD_INSTALL covers all of it.
	Guard bool `cbor:",omitempty"`
	// Hints has a bit for the Advice of each one that it has.
	Hints uint32 `cbor:",omitempty"`
}

// Hints are the advice that changes only how fast a mapping is, with its flag in smaps.
var Hints = []struct {
	Advice int
	Flag   string
}{
	{unix.MADV_RANDOM, "rr"}, {unix.MADV_SEQUENTIAL, "sr"}, {unix.MADV_MERGEABLE, "mg"}, {unix.MADV_HUGEPAGE, "hg"}, {unix.MADV_NOHUGEPAGE, "nh"},
}

// MappedFile is a file that the program had mapped.
type MappedFile struct {
	// Path is empty if the file had been deleted.
	Path   string
	Size   uint64
	Digest Digest
}

// FilePages returns the pages of a CleanFile mapping that lie inside its file.
// The seed's own layer serves them, though no extent lists them.
func (d *Descriptor) FilePages(m Mapping) span.Span {
	size := span.RoundUp(d.MappedFiles[m.File].Size)
	return span.Span{Start: m.Start, End: m.Start + min(m.Len(), size-min(size, m.Offset))}
}

// AllExtents returns Extents, the FilePages and the contents of files, in order.
func (d *Descriptor) AllExtents() []Extent {
	all := slices.Clone(d.Extents)
	for i := range d.Processes {
		for _, m := range d.Processes[i].Memory.Mappings {
			if m.Kind != CleanFile {
				continue
			}
			if pages := d.FilePages(m).Plus(Origin(i)); !pages.Empty() {
				all = append(all, Extent{Span: pages, Offset: pages.Start, FromFile: true})
			}
		}
	}
	for _, contents := range slices.Concat(d.Contents(), d.NamelessContents(), d.SegmentContents()) {
		all = append(all, Extent{Span: contents, Offset: contents.Start})
	}
	SortExtents(all)
	return all
}

// SortExtents puts extents in the order of their addresses.
func SortExtents(extents []Extent) {
	slices.SortFunc(extents, func(a, b Extent) int { return cmp.Compare(a.Start, b.Start) })
}

// Stored returns the pages that only the seed has: all but the FilePages.
func (d *Descriptor) Stored() span.Set {
	var all span.Set
	for _, e := range d.Extents {
		if e.Layer != 0 || e.Offset == e.Start {
			all.Add(e.Span)
		}
	}
	all.Add(d.Contents()...)
	all.Add(d.NamelessContents()...)
	all.Add(d.SegmentContents()...)
	return all
}

// MemoryBytes returns the size of what is Stored.
func (d *Descriptor) MemoryBytes() uint64 { return d.Stored().Len() }

func validatePages(s span.Span, floor uint64, process int) error {
	if !s.WholePages() || s.Start < floor || process >= MaxProcesses || s.End > Origin(process)+AddressSpace.End {
		return fmt.Errorf("%v is not whole pages, in order, inside the address space", s)
	}
	return nil
}

// liesIn reports whether data is runs of whole pages, in order, inside bounds.
func liesIn(data span.Set, bounds span.Span) bool {
	floor := bounds.Start
	for _, run := range data {
		if !run.WholePages() || run.Start < floor || run.End > bounds.End {
			return false
		}
		floor = run.End
	}
	return true
}

func (d *Descriptor) validateExtents() error {
	if len(d.Layers) == 0 || len(d.Layers) > maxLayers {
		return fmt.Errorf("it has %d layers, and may have 1 to %d", len(d.Layers), maxLayers)
	}
	var backed, own span.Set
	for i := range d.Processes {
		for _, m := range d.Processes[i].Memory.Mappings {
			if m.Kind == Private || m.Kind == Stack {
				backed.Add(m.Plus(Origin(i)))
			}
		}
	}
	var floor uint64
	for _, e := range d.Extents {
		if err := errors.Join(validatePages(e.Span, floor, ProcessAt(e.Start)), validatePages(e.At(e.Offset), 0, ProcessAt(e.Offset))); err != nil {
			return fmt.Errorf("extent %w", err)
		}
		if e.Layer == 0 && e.Offset == e.Start {
			own.Add(e.Span)
		}
		if e.Layer < 0 || e.Layer >= len(d.Layers) || e.Layer == 0 && len(own.Missing(e.At(e.Offset))) > 0 {
			return fmt.Errorf("extent %v lies in no layer", e.Span)
		}
		if len(backed.Missing(e.Span)) > 0 {
			return fmt.Errorf("extent %v lies in no mapping", e.Span)
		}
		floor = e.End
	}
	return nil
}

func (d *Descriptor) validateMappedFiles() error {
	for _, f := range d.MappedFiles {
		if f.Path == "" {
			continue
		}
		if err := validatePath(f.Path); err != nil {
			return err
		}
	}
	return nil
}

func (d *Descriptor) validateMemory(m *Memory) error {
	if m.Executable < -1 || m.Executable >= len(d.MappedFiles) {
		return errors.New("the executable is no mapped file")
	}
	var floor uint64
	for _, mapping := range m.Mappings {
		if err := validatePages(mapping.Span, floor, 0); err != nil {
			return fmt.Errorf("mapping %w", err)
		}
		ofFile, files := mapping.Kind == CleanFile || mapping.Kind == SharedFile, len(d.MappedFiles)
		if mapping.Kind == OfNameless {
			ofFile, files = true, len(d.Nameless)
		}
		if mapping.Kind > OfRing || mapping.Prot&^7 != 0 || mapping.Offset%span.PageSize != 0 ||
			ofFile && (mapping.File < 0 || mapping.File >= files) {
			return fmt.Errorf("mapping %v has a bad kind, protection or file", mapping.Span)
		}
		floor = mapping.End
	}
	return nil
}
