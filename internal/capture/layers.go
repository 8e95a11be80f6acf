package capture

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

// findLayout asks the engine what a process of a child still has from its seed.
func (j *job) findLayout(c *caller, p *process) (err error) {
	if j.parent.Seed == nil || !slices.ContainsFunc(p.areas, func(a procfs.Area) bool { return store.IsName(a.Name) }) {
		return nil
	}
	const flags = unix.MAP_PRIVATE | unix.MAP_ANONYMOUS | unix.MAP_FIXED_NOREPLACE
	mark := j.parent.Seed.Stub.End - span.PageSize
	if _, err := c.call(unix.SYS_MMAP, mark, span.PageSize, unix.PROT_NONE, flags, math.MaxUint64, 0); err != nil {
		return fmt.Errorf("map a page at %#x in process %d: %w", mark, p.id, err)
	}
	p.layout, err = j.parent.Seed.Child.Layout(p.pid, mark)
	_, unmapErr := c.call(unix.SYS_MUNMAP, mark, span.PageSize)
	return errors.Join(err, unmapErr)
}

// isAncestors reports whether a parent that is itself a child has an area from
// its own seed.
func (s *addressSpace) isAncestors(a *procfs.Area) bool {
	var st unix.Stat_t
	return s.parent.Seed != nil && store.IsName(a.Name) &&
		unix.Fstat(int(s.parent.Seed.Memory.Store().File().Fd()), &st) == nil && st.Ino == a.Inode
}

// addInherited stores only the pages that the parent has written. For the rest
// it points into the ancestors' layers, without fetching them.
func (s *addressSpace) addInherited(a *procfs.Area) (guards span.Set, _ error) {
	written, guards, err := s.addPrivate(a)
	if err != nil {
		return nil, err
	}
	seed := s.parent.Seed
	for _, unwritten := range guards.Missing(written.Missing(a.Span)...) {
		for _, piece := range s.process.layout.Within(unwritten) {
			for _, e := range seed.Memory.Extents(piece.InSeed()) {
				id := seed.Layers[e.Layer]
				if e.Layer = slices.Index(s.out.Layers, id); e.Layer < 0 {
					e.Layer, s.out.Layers = len(s.out.Layers), append(s.out.Layers, id)
				}
				e.Span = piece.InChild(e.Span).Plus(s.origin)
				s.out.Extents = append(s.out.Extents, e)
			}
		}
	}
	return guards, nil
}
