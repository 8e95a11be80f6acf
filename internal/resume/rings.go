package resume

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/internal/uring"
)

func paramsOf(r *descriptor.Ring) uring.Params {
	return uring.NewParams(r.Submissions, r.Completions, r.Direct)
}

func (t *table) planRing(file int, f descriptor.File) {
	fd := t.hold(t.p.Call("make an io_uring", unix.SYS_IO_URING_SETUP, f.Ring.Submissions, encode(paramsOf(f.Ring))).Result(), 0)
	t.finish(file, fd)
}

// fillRings brings the rings that the first stub has made to where the parent's were.
func fillRings(first *stub.Process, d *descriptor.Descriptor, h *heirlooms) error {
	for i := range d.Files {
		if f := &d.Files[i]; f.Kind == descriptor.RingFile {
			if err := fillRing(first, h.files[i], f.Ring); err != nil {
				return err
			}
		}
	}
	return nil
}

func fillRing(first *stub.Process, number int, want *descriptor.Ring) error {
	fd, err := first.Dup(number)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	r, err := uring.Map(fd, paramsOf(want))
	if err != nil {
		return err
	}
	defer r.Close()
	if len(r.Queues) != len(want.Queues) || len(r.Entries) != len(want.Entries) {
		return errors.New("an io_uring has another layout on this node; run the same kernel build on both nodes")
	}
	if err := r.Advance(want.Done); err != nil {
		return err
	}
	copy(r.Queues, want.Queues)
	copy(r.Entries, want.Entries)
	return nil
}

func isRing(m descriptor.Mapping) bool { return m.Kind == descriptor.OfRing }

// planRingMappings needs an empty address space. Since Linux 6.4 a ring can't be
// mapped or moved to a given address, so it is left no other.
func planRingMappings(p *stub.Program, s *subject, shared *heirlooms) {
	if !slices.ContainsFunc(s.Memory.Mappings, isRing) {
		return
	}
	const reserve = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_NORESERVE | unix.MAP_FIXED
	const lowest = 1 << 16
	kept := span.Set{stub.Arena(s.stub.Base)}
	for low := uint64(span.PageSize); low < lowest; low += span.PageSize { // Some are below vm.mmap_min_addr.
		p.Call("fill the address space", unix.SYS_MMAP, low, span.PageSize, unix.PROT_NONE, reserve, -1, 0).Tolerate(unix.EPERM, unix.EACCES)
	}
	for _, free := range kept.Missing(span.Span{Start: lowest, End: descriptor.AddressSpace.End}) {
		p.Call("fill the address space (an io_uring needs an unlimited RLIMIT_AS)", unix.SYS_MMAP, free.Start, free.Len(), unix.PROT_NONE, reserve, -1, 0)
	}
	for _, m := range s.Memory.Mappings {
		if isRing(m) {
			p.Call("make room for an io_uring", unix.SYS_MUNMAP, m.Start, m.Len())
			p.Call("map an io_uring", unix.SYS_MMAP, 0, m.Len(), m.Prot, unix.MAP_SHARED, shared.files[m.File], m.Offset).Want(m.Start)
			kept.Add(m.Span)
		}
	}
	unmapAllBut(p, kept)
}

// planRingCheck comes under the bundle's seccomp filter. A child gets no ring that
// it could not have made.
func planRingCheck(p *stub.Program, process *descriptor.Process) {
	if slices.ContainsFunc(process.Memory.Mappings, isRing) {
		p.Call("use the parent's io_uring (does the bundle's seccomp profile allow it?)", unix.SYS_IO_URING_SETUP, 0, 0).Tolerate(unix.EFAULT)
	}
}
