package span

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// TestSetAgreesWithABitmap plays random operations on a Set and on an array
// of booleans.
func TestSetAgreesWithABitmap(t *testing.T) {
	const size = 64
	rng := rand.New(rand.NewPCG(1, 2))
	random := func() Span {
		start := rng.Uint64N(size)
		return Span{start, min(size, start+rng.Uint64N(12))}
	}
	var set Set
	var bits [size]bool
	for range 5000 {
		s, add := random(), rng.IntN(2) == 0
		if add {
			set.Add(s)
		} else {
			set.Remove(s)
		}
		for a := s.Start; a < s.End; a++ {
			bits[a] = add
		}

		probe := random()
		in, out := set.Within(probe), set.Missing(probe)
		for a := range uint64(size) {
			if set.Has(a) != bits[a] || in.Has(a) != (probe.Has(a) && bits[a]) || out.Has(a) != (probe.Has(a) && !bits[a]) {
				t.Fatalf("address %d: set %v, probe %v, within %v, missing %v", a, set, probe, in, out)
			}
		}
		for i, member := range set {
			if member.Empty() || i > 0 && set[i-1].End >= member.Start {
				t.Fatalf("not sorted and apart: %v", set)
			}
		}
	}
}

func TestBatches(t *testing.T) {
	got := Set{{0, 3}, {5, 12}}.Batches(4)
	want := []Set{{{0, 3}, {5, 6}}, {{6, 10}}, {{10, 12}}}
	if !slices.EqualFunc(got, want, slices.Equal) {
		t.Fatalf("got %v, want %v", got, want)
	}
}
