package capture

import (
	"sort"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/span"
)

// shortestTwin keeps a heap of which every other page is shared from swelling
// the descriptor.
const shortestTwin = 16 * span.PageSize

// addUnlessTwins puts private pages into the seed's own layer. Those that the
// process still shares with its parent, copy-on-write, are stored once.
func (s *addressSpace) addUnlessTwins(pages span.Set) error {
	twins, err := s.findTwins(pages)
	if err != nil {
		return err
	}
	first := len(s.out.Extents)
	var shared span.Set
	for _, e := range twins {
		shared.Add(e.Span)
		e.Span = e.Plus(s.origin)
		s.out.Extents = append(s.out.Extents, e)
	}
	for _, run := range shared.Missing(pages...) {
		s.addOwn(run, false)
	}

	added := s.out.Extents[first:]
	descriptor.SortExtents(added)
	for _, e := range added {
		e.Span = e.Minus(s.origin)
		s.process.private = append(s.process.private, e)
	}
	return nil
}

// findTwins returns where the seed has those pages already, by their addresses.
func (s *addressSpace) findTwins(pages span.Set) (twins []descriptor.Extent, _ error) {
	up := s.process.up
	if up == nil || up.shadow == nil || s.dir == s.process.dir || pages.Len() < shortestTwin {
		return nil, nil
	}
	theirs, err := up.shadow.dir.Pagemap()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()

	bounds := span.Span{Start: pages[0].Start, End: pages[len(pages)-1].End}
	first := sort.Search(len(up.private), func(i int) bool { return up.private[i].End > bounds.Start })
	for _, e := range up.private[first:] {
		if e.Start >= bounds.End {
			break
		}
		for _, run := range pages.Within(e.Span) {
			if run.Len() < shortestTwin {
				continue
			}
			same, err := s.pagemap.Same(theirs, run)
			if err != nil {
				return nil, err
			}
			for _, twin := range same {
				if twin.Len() >= shortestTwin {
					twins = append(twins, e.Part(twin))
				}
			}
		}
	}
	return twins, nil
}
