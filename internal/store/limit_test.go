package store

import (
	"context"
	"errors"
	"testing"

	"github.com/runm-project/runm/internal/span"
)

type anything struct{}

func (anything) ReadPages(context.Context, span.Set, []byte) error { return nil }

func TestFillStopsAtTheLimit(t *testing.T) {
	s, err := New()
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	const limit = 2 * BatchSize
	full := errors.New("it is full")
	s.Limit(limit, full)
	if err := s.Fill(t.Context(), span.Set{{End: 1 << 40}}, anything{}); !errors.Is(err, full) || s.Bytes() != limit {
		t.Errorf("it holds %d bytes after %v", s.Bytes(), err)
	}
	if err := s.Fill(t.Context(), span.Set{{End: limit}}, anything{}); err != nil {
		t.Errorf("what it holds is refused: %v", err)
	}
}
