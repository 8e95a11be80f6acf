package user

import (
	"context"
	"fmt"

	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/span"
)

// Prefetch implements engine.Child. Only the stubs have run, so the layouts and
// the mappings are still the seed's.
func (c *child) Prefetch(ctx context.Context) error {
	read, written, err := c.memory.FetchWorkingSet(ctx, c.processes)
	if err != nil {
		return err
	}
	for _, s := range c.first {
		for _, region := range s.first.Regions {
			inSeed := region.Plus(s.first.Origin)
			if err := s.premap(written.Within(inSeed), true); err != nil {
				return err
			}
			if err := s.premap(read.Within(inSeed), false); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *space) premap(pages span.Set, private bool) error {
	data := s.child.memory.Data()
	var stretches []stretch
	for _, piece := range engine.NewLayout(data.Within(pages...), s.first.Origin) {
		stretches = append(stretches, stretch{Piece: piece})
	}
	for _, piece := range engine.NewLayout(data.Missing(pages...), s.first.Origin) {
		stretches = append(stretches, stretch{Piece: piece, zeros: true})
	}
	for _, r := range stretches {
		if err := s.fill(r, private); err != nil {
			return fmt.Errorf("map the working set at %v: %w", r.Span, err)
		}
	}
	return nil
}
