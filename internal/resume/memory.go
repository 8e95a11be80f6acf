package resume

import (
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

const (
	archMapVDSO64 = 0x2003
	readWrite     = unix.PROT_READ | unix.PROT_WRITE
)

// sortMappings finds the mappings that the engine pages, and the data that the
// stub copies. A mapping with no data needs neither.
func (s *subject) sortMappings(data span.Set, sameFile []bool) {
	for _, m := range s.Memory.Mappings {
		own := data.Within(m.Plus(s.origin()))
		switch {
		case m.Kind == descriptor.Stack:
			for _, run := range own {
				s.copied.Add(run.Minus(s.origin()))
			}
		case m.Kind == descriptor.Private && len(own) > 0, m.Kind == descriptor.CleanFile && !sameFile[m.File]:
			s.regions = append(s.regions, engine.Region{Span: m.Span, Prot: m.Prot, NoReserve: m.NoReserve})
		}
	}
}

// planAddressSpace unmaps all but the stub, and maps all but the regions.
func planAddressSpace(p *stub.Program, d *descriptor.Descriptor, s *subject, sameFile []bool, shared *heirlooms) {
	memory := &s.Memory
	shared.closeStrays(p)
	unmapAllBut(p, span.Set{stub.Arena(s.stub.Base)})
	planRingMappings(p, s, shared)

	planAttachments(p, d.IPC.Segments, memory.Mappings)

	// The kernel takes this address as a hint, so it goes into an empty space.
	if i := slices.IndexFunc(memory.Mappings, func(m descriptor.Mapping) bool { return m.Kind == descriptor.VDSO }); i >= 0 {
		vdso := memory.Mappings[i]
		p.Call("map the vDSO", unix.SYS_ARCH_PRCTL, archMapVDSO64, vdso.Start)
		p.Call("find the vDSO at its old address", unix.SYS_MSYNC, vdso.Start, vdso.Len(), unix.MS_ASYNC)
	}

	var paged span.Set
	for _, r := range s.regions {
		paged.Add(r.Span)
	}
	ofFile := make([][]descriptor.Mapping, len(d.MappedFiles))
	for _, m := range memory.Mappings {
		switch {
		case paged.Has(m.Start):
		case m.Kind == descriptor.CleanFile:
			ofFile[m.File] = append(ofFile[m.File], m)
		case m.Kind == descriptor.Private:
			mmap(p, "memory", m, m.Prot, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS, -1)
		case m.Kind == descriptor.Stack:
			mmap(p, "the stack", m, readWrite, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_GROWSDOWN, -1)
		case m.Kind == descriptor.OfNameless:
			mapNameless(p, m, d.Nameless[m.File].Name, shared.nameless[m.File])
		}
	}

	// The stub opens these with all its rights. They hold what the seed holds.
	for i, mappings := range ofFile {
		if len(mappings) == 0 {
			continue
		}
		path := d.MappedFiles[i].Path
		fd := open(p, path, unix.O_RDONLY|unix.O_NONBLOCK, unix.RESOLVE_NO_SYMLINKS).Result()
		for _, m := range mappings {
			flags := unix.MAP_PRIVATE
			if m.SeesWrites {
				flags = unix.MAP_SHARED
			}
			mmap(p, path, m, m.Prot, flags, fd)
		}
		closeFD(p, fd)
	}

	var executable string
	if i := memory.Executable; i >= 0 && sameFile[i] {
		executable = d.MappedFiles[i].Path
	}
	planBounds(p, memory, executable)
	for command := 1; command <= int(memory.Membarrier); command <<= 1 {
		if command&int(memory.Membarrier) != 0 {
			p.Call("register with membarrier", unix.SYS_MEMBARRIER, command, 0, 0)
		}
	}
}

func unmapAllBut(p *stub.Program, kept span.Set) {
	for _, s := range kept.Missing(descriptor.AddressSpace) {
		p.Call("clear the address space", unix.SYS_MUNMAP, s.Start, s.Len())
	}
}

func mmap(p *stub.Program, what string, m descriptor.Mapping, prot, flags int, fd any) {
	if m.NoReserve {
		flags |= unix.MAP_NORESERVE
	}
	p.Call("map "+what, unix.SYS_MMAP, m.Start, m.Len(), prot, flags|unix.MAP_FIXED_NOREPLACE, fd, m.Offset)
}

// planBounds tells the kernel where the heap, the arguments and the rest lie.
func planBounds(p *stub.Program, memory *descriptor.Memory, executable string) {
	// struct prctl_mm_map ends with auxv_size and exe_fd, 32 bits each.
	const size, exeFD = 104, 100
	words := append(memory.Bounds[:], p.Bytes(memory.Auxv), uint64(len(memory.Auxv))|math.MaxUint32<<32, 0)
	bounds := p.Words(words...)
	if executable != "" {
		open(p, executable, unix.O_RDONLY|unix.O_NONBLOCK, unix.RESOLVE_NO_SYMLINKS).Into(stub.Var(bounds + exeFD))
	}
	p.Call("set the bounds of the address space", unix.SYS_PRCTL, unix.PR_SET_MM, unix.PR_SET_MM_MAP, bounds, size, 0)
}

// planContents copies from the store what can't be paged.
func planContents(p *stub.Program, s *subject, store *os.File) {
	file := p.Pass(store)
	for _, m := range s.Memory.Mappings {
		if m.Kind != descriptor.Stack {
			continue
		}
		for _, batch := range s.copied.Within(m.Span).Batches(maxTransfer) {
			for _, run := range batch {
				p.Call("copy the seed's memory", unix.SYS_PREAD64, file, run.Start, run.Len(), s.origin()+run.Start).Want(run.Len())
			}
		}
		if m.Prot != readWrite {
			p.Call("protect memory", unix.SYS_MPROTECT, m.Start, m.Len(), m.Prot)
		}
	}
	closeFD(p, file)
}

// planSharedFiles maps the files that the program may write through.
func planSharedFiles(p *stub.Program, d *descriptor.Descriptor, mappings []descriptor.Mapping) {
	for _, m := range mappings {
		if m.Kind == descriptor.SharedFile {
			path := d.MappedFiles[m.File].Path
			fd := open(p, path, unix.O_RDWR|unix.O_NONBLOCK, 0).Result()
			mmap(p, path, m, m.Prot, unix.MAP_SHARED, fd)
			closeFD(p, fd)
		}
	}
}

// planAdvice repeats what the program told madvise and mseal.
func planAdvice(p *stub.Program, mappings []descriptor.Mapping) {
	for _, m := range mappings {
		advise := func(given bool, advice int, tolerated ...unix.Errno) {
			if given {
				p.Call("madvise", unix.SYS_MADVISE, m.Start, m.Len(), advice).Tolerate(tolerated...)
			}
		}
		advise(m.DontFork, unix.MADV_DONTFORK)
		advise(m.DontDump, unix.MADV_DONTDUMP)
		advise(m.WipeOnFork, unix.MADV_WIPEONFORK)
		advise(m.Guard, unix.MADV_GUARD_INSTALL)
		for _, hint := range descriptor.Hints {
			advise(m.Hints&(1<<hint.Advice) != 0, hint.Advice, unix.EINVAL)
		}
		if m.Sealed {
			p.Call("seal memory", unix.SYS_MSEAL, m.Start, m.Len(), 0)
		}
	}
}
