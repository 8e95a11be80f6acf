package engine

import (
	"slices"
	"sort"

	"github.com/runm-project/runm/internal/span"
)

// Piece is a range of a child's addresses, and where its first page lies in the
// seed. The child may have moved it with mremap.
type Piece struct {
	span.Span
	From uint64
}

// InSeed returns the piece's addresses in the seed.
func (p Piece) InSeed() span.Span { return p.At(p.From) }

// InChild returns the child's addresses for a part of InSeed.
func (p Piece) InChild(s span.Span) span.Span { return s.At(p.Start + s.Start - p.From) }

func (p Piece) part(bounds span.Span) Piece {
	part := p.Clip(bounds)
	return Piece{part, p.From + part.Start - p.Start}
}

// Layout says which of a child's addresses hold data from its seed: sorted
// pieces that don't overlap. Any other address holds zeros.
type Layout []Piece

// NewLayout returns the layout of a child that has just mapped pages of the
// address space that begins at origin.
func NewLayout(pages span.Set, origin uint64) Layout {
	l := make(Layout, len(pages))
	for i, s := range pages {
		l[i] = Piece{s.Minus(origin), s.Start}
	}
	return l
}

func (l Layout) overlapping(s span.Span) (from, to int) {
	from = sort.Search(len(l), func(i int) bool { return l[i].End > s.Start })
	to = sort.Search(len(l), func(i int) bool { return l[i].Start >= s.End })
	return from, max(from, to)
}

// Within returns the part of the layout inside s.
func (l Layout) Within(s span.Span) Layout {
	from, to := l.overlapping(s)
	in := make(Layout, 0, to-from)
	for _, p := range l[from:to] {
		in = append(in, p.part(s))
	}
	return in
}

// Remove makes s read as zeros.
func (l *Layout) Remove(s span.Span) {
	from, to := l.overlapping(s)
	if from == to {
		return
	}
	first, last := (*l)[from], (*l)[to-1]
	rest := []Piece{first.part(span.Span{End: s.Start}), last.part(span.Span{Start: s.End, End: last.End})}
	*l = slices.Replace(*l, from, to, slices.DeleteFunc(rest, Piece.Empty)...)
}

// Move puts what s holds at the address to, over whatever was there.
func (l *Layout) Move(s span.Span, to uint64) {
	moved := l.Within(s)
	for i := range moved {
		moved[i].Span = moved[i].At(moved[i].Start - s.Start + to)
	}
	l.Remove(s)
	l.Remove(s.At(to))
	at, _ := l.overlapping(s.At(to))
	*l = slices.Insert(*l, at, moved...)
}
