package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

const page = span.PageSize

func pages(first, count uint64) span.Span {
	return span.Span{Start: first * page, End: (first + count) * page}
}

func TestLayoutAgreesWithAnArray(t *testing.T) {
	const size = 48
	rng := rand.New(rand.NewPCG(3, 4))
	for range 300 {
		layout := NewLayout(span.Set{{Start: 1, End: 20}, {Start: 25, End: 40}}, 0)
		var from [size]uint64 // 0 for zeros
		for _, p := range layout {
			for a := p.Start; a < p.End; a++ {
				from[a] = a
			}
		}
		for range 10 {
			n := 1 + rng.Uint64N(10)
			s, to := span.Span{End: n}.At(rng.Uint64N(size-n)), rng.Uint64N(size-n)
			moved := slices.Clone(from[s.Start:s.End])
			clear(from[s.Start:s.End])
			if rng.IntN(3) == 0 {
				layout.Remove(s)
			} else {
				layout.Move(s, to)
				copy(from[to:], moved)
			}
			for a := range uint64(size) {
				var got uint64
				if in := layout.Within(span.Span{Start: a, End: a + 1}); len(in) > 0 {
					got = in[0].From
				}
				if got != from[a] {
					t.Fatalf("address %d is from %d, want %d, in %v", a, got, from[a], layout)
				}
			}
		}
	}
}

func TestWindowsGrowOnlyWithARun(t *testing.T) {
	const base = 1 << 30
	var w Windows
	up, down := w.Around(base, NearWindow), w.Around(3*base, NearWindow)
	for i := range uint64(10) {
		if scattered := w.Around(2*base+i<<24+page, NearWindow); scattered.Len() != NearWindow {
			t.Fatalf("a lone fault got %v", scattered)
		}
		want := min(2*up.Len(), maxWindow)
		if up, down = w.Around(up.End, NearWindow), w.Around(down.Start-1, NearWindow); up.Len() != want || down.Len() != want {
			t.Fatalf("step %d: windows %v and %v, want %d bytes", i, up, down, want)
		}
	}
}

func TestWorkingSetIsBounded(t *testing.T) {
	var w WorkingSet
	for first := uint64(0); w.Touch(pages(first, 4)); first += 8 {
		w.Write(span.Set{pages(first, 8)})
	}
	if read, written := w.Pages(); read.Len()+written.Len() != MaxWorkingSet || written.Len() != maxWritten {
		t.Fatalf("it has %d bytes read and %d written", read.Len(), written.Len())
	}
}

func TestInheritedWorkingSetLeavesRoomToRecord(t *testing.T) {
	var old, w WorkingSet
	for first := uint64(0); old.Touch(pages(first, 4)); first += 8 {
		old.Write(span.Set{pages(first, 1)})
	}
	w.Inherit(&old)
	if read, written := w.Pages(); read.Len()+written.Len() != MaxWorkingSet/2 || written.Len() != maxWritten || !w.Enlist() {
		t.Fatalf("it has %d bytes read and %d written", read.Len(), written.Len())
	}
}

// numbered is a source whose every page is filled with its number, plus a mark.
type numbered struct {
	mark  byte
	bytes atomic.Uint64
	down  atomic.Bool
}

var errDown = errors.New("down")

func (n *numbered) ReadPages(_ context.Context, set span.Set, buf []byte) error {
	if n.down.Load() {
		return errDown
	}
	n.bytes.Add(set.Len())
	for _, run := range set {
		for addr := run.Start; addr < run.End; addr++ {
			buf[0], buf = byte(addr/page)+n.mark, buf[1:]
		}
	}
	return nil
}

func TestMemoryFetchesEachPageOnceFromItsLayer(t *testing.T) {
	own, ancestor := &numbered{}, &numbered{mark: 100}
	var layers []Layer
	for _, source := range []*numbered{own, ancestor} {
		s, err := store.New()
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		layers = append(layers, Layer{Store: s, Source: source})
	}
	m := NewMemory(&descriptor.Descriptor{
		Processes: make([]descriptor.Process, 1),
		Extents:   []descriptor.Extent{{Span: pages(10, 2), Offset: 10 * page}, {Span: pages(12, 2), Layer: 1, Offset: 50 * page}},
	}, layers)

	ancestor.down.Store(true)
	if err := m.Fill(t.Context(), pages(0, 20)); !errors.Is(err, errDown) || len(m.Store().Missing(span.Set{pages(12, 2)})) == 0 {
		t.Fatalf("a failed fetch gave %v", err)
	}
	ancestor.down.Store(false)
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() {
			if err := m.FillAll(t.Context(), span.Set{pages(0, 20)}); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()

	got := make([]byte, 4*page)
	if _, err := m.Store().File().ReadAt(got, 10*page); err != nil {
		t.Fatal(err)
	}
	if firsts := [...]byte{got[0], got[page], got[2*page], got[3*page]}; firsts != [...]byte{10, 11, 150, 151} {
		t.Errorf("the pages begin with %v", firsts)
	}
	if own.bytes.Load() != 2*page || ancestor.bytes.Load() != 2*page {
		t.Errorf("the layers gave %d and %d bytes", own.bytes.Load(), ancestor.bytes.Load())
	}
	if err := m.ReadLayer(t.Context(), 1, span.Set{pages(52, 1)}, got[:page]); err == nil {
		t.Error("a page of the ancestor's that the seed does not use was served")
	}
}
