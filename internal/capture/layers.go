package capture

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/store"
)

// isAncestors reports whether a parent that is itself a child has an area from
// its own seed.
func (s *addressSpace) isAncestors(a *procfs.Area) bool {
	var st unix.Stat_t
	return s.parent.Seed != nil && a.Name == store.Name &&
		unix.Fstat(int(s.parent.Seed.Memory.Store().File().Fd()), &st) == nil && st.Ino == a.Inode
}

// addInherited stores only the pages that the parent has written. For the rest
// it points into the ancestors' layers, without fetching them.
func (s *addressSpace) addInherited(a *procfs.Area) error {
	written, err := s.addPrivate(a)
	if err != nil {
		return err
	}
	seed := s.parent.Seed
	for _, unwritten := range written.Missing(a.Span) {
		for _, piece := range s.frozen.layout.Within(unwritten) {
			for _, e := range seed.Memory.Extents(piece.InSeed()) {
				id := seed.Layers[e.Layer]
				if e.Layer = slices.Index(s.out.Layers, id); e.Layer < 0 {
					e.Layer, s.out.Layers = len(s.out.Layers), append(s.out.Layers, id)
				}
				e.Span = piece.InChild(e.Span)
				s.out.Extents = append(s.out.Extents, e)
			}
		}
	}
	return nil
}
