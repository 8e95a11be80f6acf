package capture

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

// boundBrk is the place of brk in descriptor.Memory.Bounds. It is the only one
// that the stat file lacks.
const boundBrk = 5

var everything = span.Set{descriptor.AddressSpace}

// frozenBy returns the memory that a shadow holds still, and whether that is all
// of its process's. A clone leaves out MADV_DONTFORK ranges.
func frozenBy(shadow procfs.Dir, areas []procfs.Area) (frozen span.Set, all bool, err error) {
	cloned, err := shadow.Maps()
	if err != nil {
		return nil, false, err
	}
	for _, a := range cloned {
		frozen.Add(a.Span)
	}
	return frozen, !slices.ContainsFunc(areas, func(a procfs.Area) bool { return len(frozen.Missing(a.Span)) > 0 }), nil
}

// addressSpace describes the memory of a stopped process, or of its shadow.
type addressSpace struct {
	*job
	process *process
	dir     procfs.Dir
	origin  uint64
	pagemap *procfs.Pagemap
	out     *descriptor.Descriptor
	// own is the addresses whose pages are in the seed's own layer.
	own span.Set
}

// describeMemory puts the address space of p, as dir shows it, into the
// descriptor, and copies the pages that are not frozen.
func (j *job) describeMemory(ctx context.Context, p *process, dir procfs.Dir, frozen span.Set) error {
	p.described = true
	s := &addressSpace{job: j, process: p, dir: dir, origin: descriptor.Origin(p.index), out: j.frozen.Descriptor}
	areas, err := dir.Smaps()
	if err != nil {
		return err
	}
	if s.pagemap, err = dir.Pagemap(); err != nil {
		return err
	}
	defer s.pagemap.Close()
	for i := range areas {
		if err := j.note(s.add(&areas[i])); err != nil {
			return err
		}
	}
	if err := s.describeBounds(&p.out.Memory); err != nil || len(j.refusals) > 0 {
		return err
	}

	mem, err := os.Open(dir.Path("mem"))
	if err != nil {
		return err
	}
	defer mem.Close()
	if err := s.showForksToOpenSSL(ctx, areas, mem); err != nil {
		return err
	}
	j.frozen.InShadow.Add(frozen.Within(s.own...).Plus(s.origin)...)
	return j.pages.Fill(ctx, frozen.Missing(s.own...).Plus(s.origin), memorySource{mem, s.origin})
}

// memorySource reads a process's mem file. Unlike process_vm_readv, that reads
// protected pages, and does not unshare the copy-on-write ones.
type memorySource struct {
	mem    *os.File
	origin uint64
}

func (s memorySource) ReadPages(_ context.Context, pages span.Set, buf []byte) error {
	return store.Each(pages, buf, func(b []byte, at int64) (int, error) { return s.mem.ReadAt(b, at-int64(s.origin)) })
}

func (s *addressSpace) describeBounds(out *descriptor.Memory) error {
	stat, statErr := s.dir.Stat()
	auxv, auxvErr := s.dir.Read("auxv")
	var exe unix.Stat_t
	if err := errors.Join(statErr, auxvErr, unix.Stat(s.dir.Path("exe"), &exe)); err != nil {
		return err
	}
	for i, field := range [...]int{26, 27, 45, 46, 47, 0, 28, 48, 49, 50, 51} {
		if i != boundBrk {
			out.Bounds[i] = stat.Field[field]
		}
	}
	out.Auxv, out.Executable = auxv, -1
	if i, ok := s.mapped[inode{exe.Dev, exe.Ino}]; ok {
		out.Executable = i
	}
	return nil
}

func (p *process) refuseArea(a *procfs.Area, what string) error {
	return p.refuse(fmt.Sprintf("has mapped %s at %v", what, a.Span), "unmap it before the prepare")
}

func (s *addressSpace) refuse(a *procfs.Area, what string) error {
	return s.process.refuseArea(a, what)
}

func (s *addressSpace) add(a *procfs.Area) (err error) {
	mappings := &s.process.out.Memory.Mappings
	switch a.Name {
	case "[vsyscall]", "[uprobes]":
		return nil
	case "[vvar]", "[vvar_vclock]", "[vdso]": // The second since Linux 6.13.
		if last := len(*mappings) - 1; last >= 0 && (*mappings)[last].Kind == descriptor.VDSO && (*mappings)[last].End == a.Start {
			(*mappings)[last].End = a.End
		} else {
			*mappings = append(*mappings, descriptor.Mapping{Span: a.Span, Kind: descriptor.VDSO})
		}
		return nil
	}

	m := descriptor.Mapping{
		Span: a.Span, Prot: a.Prot,
		NoReserve: a.Flag("nr"), DontFork: a.Flag("dc"), DontDump: a.Flag("dd"), Sealed: a.Flag("sl"),
	}
	for _, hint := range descriptor.Hints {
		if a.Flag(hint.Flag) {
			m.Hints |= 1 << hint.Advice
		}
	}
	var guards span.Set
	switch {
	case s.process.refused.Has(a.Start), s.process.shadow != nil && a.Span == s.process.shadow.code:
		return nil
	case a.Name == ringLink:
		err = s.addRing(a, &m)
	case a.Flag("io"), a.Flag("pf"), a.Flag("ht"), a.Flag("mm"):
		return s.refuse(a, "a device or hugetlb pages ("+a.Name+")")
	case a.Flag("ss"):
		return s.refuse(a, "a shadow stack")
	case a.ProtectionKey != 0 && a.Prot != unix.PROT_EXEC:
		return s.refuse(a, "memory with a protection key")
	case s.process.attached.Has(a.Start):
		s.addAttached(a, &m)
		err = s.refuseGuards(a)
	case s.isAncestors(a):
		guards, err = s.addInherited(a)
	case a.Inode != 0 && a.Name != "/dev/zero":
		err = errors.Join(s.addFile(a, &m), s.refuseGuards(a))
	case a.Flag("wf"): // Also MAP_DROPPABLE, which holds the state of getrandom.
		m.WipeOnFork = true
		guards, err = s.pagemap.Guards(a.Span)
	default:
		if a.Flag("gd") {
			m.Kind = descriptor.Stack
		}
		_, guards, err = s.addPrivate(a)
	}
	*mappings = appendGuarded(*mappings, m, guards)
	return err
}

// appendGuarded makes each run of guards a mapping of its own. A child's engine then
// keeps clear of it: userfaultfd would put a page in a guard's place.
func appendGuarded(mappings []descriptor.Mapping, m descriptor.Mapping, guards span.Set) []descriptor.Mapping {
	add := func(end uint64, guard bool) {
		if part := m; end > m.Start {
			part.End, part.Guard, m.Start = end, guard, end
			mappings = append(mappings, part)
		}
	}
	for _, run := range guards {
		add(run.Start, false)
		add(run.End, true)
	}
	add(m.End, false)
	return mappings
}

func (s *addressSpace) refuseGuards(a *procfs.Area) error {
	guards, err := s.pagemap.Guards(a.Span)
	if len(guards) > 0 {
		return s.process.refuse(fmt.Sprintf("has MADV_GUARD_INSTALL pages in a file or shared memory at %v", guards[0]), "use mprotect there")
	}
	return err
}

// addPrivate puts the pages that the process has its own copy of into the
// seed's own layer, and returns them.
func (s *addressSpace) addPrivate(a *procfs.Area) (pages, guards span.Set, err error) {
	switch {
	case a.Anonymous+a.Swap == 0:
		guards, err = s.pagemap.Guards(a.Span)
	case a.Anonymous == a.Len():
		pages = span.Set{a.Span}
	default:
		pages, guards, err = s.pagemap.Private(a.Span)
	}
	return pages, guards, errors.Join(err, s.addUnlessTwins(pages))
}

func (s *addressSpace) addOwn(pages span.Span, fromFile bool) {
	if !pages.Empty() {
		s.own.Add(pages)
		pages = pages.Plus(s.origin)
		s.out.Extents = append(s.out.Extents, descriptor.Extent{Span: pages, Offset: pages.Start, FromFile: fromFile})
	}
}
