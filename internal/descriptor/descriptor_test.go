package descriptor

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/lineage"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/testbed/cost"
)

func pages(first, count uint64) span.Span {
	return span.Span{Start: first * span.PageSize, End: (first + count) * span.PageSize}
}

func sample() *Descriptor {
	return &Descriptor{
		Parent: Parent{ID: "web", Args: []string{"not \xff UTF-8"}},
		Layers: []LayerID{{1}, {2}},
		Extents: []Extent{
			{Span: pages(16, 2), Offset: 16 * span.PageSize},
			{Span: pages(20, 1), Layer: 1, Offset: 99 * span.PageSize},
		},
		MappedFiles: []MappedFile{{Path: "/bin/sh", Size: 5000}},
		Files:       []File{{Kind: Stdio, Index: 1}, {Kind: Named, Path: "/etc/hosts"}, {Kind: PipeEnd}},
		Pipes:       []Pipe{{Capacity: 4096, Buffered: [][]byte{[]byte("x")}}},
		Processes: []Process{{
			Place:   Place{Kin: lineage.Init},
			Cwd:     "/",
			Threads: []Thread{{ID: 1, FPU: FPU{Legacy: make([]byte, LegacyFPUSize)}}},
			FDs:     []FD{{Number: 1}, {Number: 5, File: 2}},
			Signals: Signals{Actions: map[int][4]uint64{10: {1}}},
			Memory: Memory{Mappings: []Mapping{
				{Span: pages(8, 4), Kind: CleanFile, Offset: span.PageSize},
				{Span: pages(16, 8), Prot: 3},
			}},
		}},
	}
}

func encode(t testing.TB, d *Descriptor) []byte {
	t.Helper()
	b, err := d.Encode()
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestRoundTrip(t *testing.T) {
	got, err := Decode(encode(t, sample()))
	if err != nil || !reflect.DeepEqual(got, sample()) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestAllExtentsEndWithTheFile(t *testing.T) {
	want := Extent{Span: pages(8, 1), Offset: 8 * span.PageSize, FromFile: true}
	if all := sample().AllExtents(); len(all) != 3 || all[0] != want {
		t.Fatalf("got %v", all)
	}
}

func TestDecodeNamesWhatIsWrong(t *testing.T) {
	good := encode(t, sample())
	edited := func(edit func(*Descriptor, *Process)) []byte {
		d := sample()
		edit(d, &d.Processes[0])
		return encode(t, d)
	}
	for cause, input := range map[string][]byte{
		"not a seed's":    []byte("{}"),
		"has version 2":   bytes.Replace(good, []byte(magic+"\x01"), []byte(magic+"\x02"), 1),
		"is damaged":      good[:len(good)/2],
		"a newer runm":    bytes.Replace(good, []byte("Pipes"), []byte("Tubes"), 1),
		"0 processes":     edited(func(d *Descriptor, _ *Process) { d.Processes = nil }),
		"65537 layers":    edited(func(d *Descriptor, _ *Process) { d.Layers = make([]LayerID, maxLayers+1) }),
		"of no process":   edited(func(d *Descriptor, _ *Process) { d.Files[0].Watches = []Watch{{Process: 1}} }),
		"in no layer":     edited(func(d *Descriptor, _ *Process) { d.Extents[1].Layer = 2 }),
		"in no mapping":   edited(func(d *Descriptor, _ *Process) { d.Extents[1].Span = pages(30, 1) }),
		"whole pages":     edited(func(_ *Descriptor, p *Process) { p.Memory.Mappings[0].End = pages(17, 0).End }),
		"or file":         edited(func(_ *Descriptor, p *Process) { p.Memory.Mappings[0].File = 1 }),
		"clean absolute":  edited(func(d *Descriptor, _ *Process) { d.Files[1].Path = "/../etc/shadow" }),
		"and index 3":     edited(func(d *Descriptor, _ *Process) { d.Files[0].Index = 3 }),
		"has no file":     edited(func(_ *Descriptor, p *Process) { p.FDs[1].File = 3 }),
		"not PID 1":       edited(func(_ *Descriptor, p *Process) { p.ID = 2 }),
		"its main one":    edited(func(_ *Descriptor, p *Process) { p.Threads[0].ID = 2 }),
		"has a bad id":    edited(func(d *Descriptor, p *Process) { d.Zombies = []Zombie{{Place: p.Place}} }),
		"bad contents":    edited(func(d *Descriptor, _ *Process) { d.Nameless = []Nameless{{Size: 1}} }),
		"no signal 0":     edited(func(_ *Descriptor, p *Process) { p.Signals.Pending = []Siginfo{{}} }),
		"0 bytes holds 1": edited(func(d *Descriptor, _ *Process) { d.Pipes[0].Capacity = 0 }),
	} {
		if _, err := Decode(input); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(f, sample()))
	f.Add(withList("Processes", 100, "\xa0"))
	f.Fuzz(func(t *testing.T, input []byte) {
		var d *Descriptor
		var err error
		if cost.AtMost(t, 100*len(input), func() { d, err = Decode(input) }); err != nil {
			return
		}
		if again, err := Decode(encode(t, d)); err != nil || !slices.Equal(again.AllExtents(), d.AllExtents()) {
			t.Fatalf("%+v came back as %+v, %v", d, again, err)
		}
		var floor uint64
		for _, e := range d.AllExtents() {
			if e.Start < floor || !e.WholePages() {
				t.Fatalf("a valid descriptor has the extent %v, below %#x", e, floor)
			}
			floor = e.End
		}
	})
}
