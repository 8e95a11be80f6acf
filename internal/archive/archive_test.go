package archive

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/testbed/cost"
)

var small = Head{Descriptor: []byte("desc"), Layers: []span.Set{{{End: 0x1000}}, {{End: 0x1000}}}}

// pattern makes every word its own address plus the layer.
func pattern(_ context.Context, layer int, pages span.Set, buf []byte) error {
	for _, s := range pages {
		for addr := s.Start; addr < s.End; addr, buf = addr+8, buf[8:] {
			binary.LittleEndian.PutUint64(buf, addr+uint64(layer))
		}
	}
	return nil
}

func patternOf(layer int, pages ...span.Span) []byte {
	buf := make([]byte, span.Set(pages).Len())
	_ = pattern(context.Background(), layer, pages, buf)
	return buf
}

func export(t testing.TB, h Head) []byte {
	t.Helper()
	var file bytes.Buffer
	if err := Write(t.Context(), &file, h, pattern); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

// load returns the head, with the layers that were really stored.
func load(t testing.TB, file []byte) (Head, error) {
	r, err := NewReader(bytes.NewBuffer(file))
	if err != nil {
		return Head{}, err
	}
	h := r.Head
	h.Layers = make([]span.Set, len(h.Layers))
	err = r.Pages(t.Context(), func(layer int, pages span.Set, buf []byte) error {
		if !bytes.Equal(buf, patternOf(layer, pages...)) {
			t.Errorf("was given wrong bytes for %v of layer %d", pages, layer)
		}
		h.Layers[layer].Add(pages...)
		return nil
	})
	return h, err
}

func refused(t *testing.T, file []byte, kind error, text string) {
	t.Helper()
	if _, err := load(t, file); !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want %v and %q", err, kind, text)
	}
}

// chained follows each part with its sum.
func chained(parts ...[]byte) (file []byte) {
	var sum [32]byte
	for _, part := range parts {
		sum = sha256.Sum256(slices.Concat(sum[:], part))
		file = slices.Concat(file, part, sum[:])
	}
	return file
}

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return b
}

func withIndex(index []byte) []byte {
	return chained(append([]byte("runm-seed\n"), unhex(fmt.Sprintf("0001 %08x 00000000", len(index)))...), index, nil)
}

func TestRoundTrip(t *testing.T) {
	large := Head{Descriptor: bytes.Repeat([]byte("abc"), 1<<20), Layers: []span.Set{
		{{End: 0x3000}, {Start: 1 << 20, End: 6 << 20}}, nil, {{Start: 1<<62 - 1<<20, End: 1 << 62}},
	}}
	for i, want := range []Head{small, large} {
		if got, err := load(t, export(t, want)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("seed %d came back different: %v", i, err)
		}
	}
}

func TestVersion1(t *testing.T) {
	file := chained(
		unhex("72756e6d2d736565640a 0001 00000076 00000004"),
		unhex(`000000003b9aca00 00000002 7368
			00000001 0000000000001000 0000000000002000
			00000001 0000000000004000 0000000000005000
			00000003
			00000002 0000000000001000 0000000000002000 0000000000004000 0000000000104000
			00000000
			00000001 0001000000000000 0001000000001000`),
		[]byte("desc"),
		patternOf(0, span.Page(0x1000), span.Span{Start: 0x4000, End: 0x103000}),
		patternOf(0, span.Page(0x103000)),
		patternOf(2, span.Page(1<<48)),
	)
	want := Head{
		Descriptor: []byte("desc"), Program: "sh", TTL: time.Second,
		Read: span.Set{span.Page(0x1000)}, Written: span.Set{span.Page(0x4000)},
		Layers: []span.Set{{span.Page(0x1000), {Start: 0x4000, End: 0x104000}}, nil, {span.Page(1 << 48)}},
	}
	if got, err := load(t, file); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if !bytes.Equal(export(t, want), file) {
		t.Error("Write does not write version 1")
	}
}

func TestEveryTruncation(t *testing.T) {
	file := export(t, small)
	for n := 1; n < len(file); n++ {
		refused(t, file[:n], ErrTruncated, fmt.Sprintf("at byte %d,", n))
	}
}

func TestEveryFlip(t *testing.T) {
	file := export(t, small)
	for i := range file {
		kind := ErrCorrupt
		if i < len(magic) {
			kind = ErrNotSeed
		} else if i < len(magic)+2 {
			kind = ErrVersion
		}
		file[i] ^= 0xff
		refused(t, file, kind, "")
		file[i] ^= 0xff
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	file := export(t, small)
	const chunk = span.PageSize + sha256.Size
	first, second := len(file)-2*chunk, len(file)-chunk
	layers := func(sets ...span.Set) []byte { return withIndex((&Head{Layers: sets}).encodeIndex()) }
	preamble := func(text string) []byte { return chained(append([]byte(magic), unhex(text)...)) }
	all := span.Set{{End: 1 << 62}}
	for _, c := range []struct {
		file []byte
		kind error
		text string
	}{
		{nil, ErrNotSeed, "empty"},
		{unhex("1f8b08"), ErrNotSeed, "gzip"},
		{unhex("28b52ffd"), ErrNotSeed, "zstd"},
		{append(make([]byte, 257), "ustar"...), ErrNotSeed, "tar archive"},
		{preamble("0002"), ErrVersion, "version 2, and this runm reads version 1"},
		{preamble("0000"), ErrCorrupt, "version 0"},
		{preamble("0001 10000001 00000000"), ErrCorrupt, "the index has"},
		{preamble("0001 00000000 10000001"), ErrCorrupt, "the descriptor has"},
		{slices.Concat(file, []byte{0}), ErrCorrupt, "more follows"},
		{slices.Concat(file[:first], file[second:], file[first:second]), ErrCorrupt, "layer 0"},
		{withIndex(unhex("0000000000000000 00000000 ffffffff")), ErrCorrupt, "add up"},
		{layers(make([]span.Set, maxLayers+1)...), ErrCorrupt, "65537 layers"},
		{layers(span.Set{{End: 1}}), ErrCorrupt, "whole pages"},
		{layers(span.Set{span.Page(0), span.Page(0x1000)}), ErrCorrupt, "apart"},
		{layers(span.Set{span.Page(1 << 62)}), ErrCorrupt, "below"},
		{layers(all, all), ErrCorrupt, "over 2^62"},
		{layers(all), ErrTruncated, "layer 0"},
	} {
		refused(t, c.file, c.kind, c.text)
	}
}

func TestFailedReadEndsTheOthers(t *testing.T) {
	lost, second := errors.New("lost"), make(chan struct{})
	err := Write(t.Context(), io.Discard, small, func(ctx context.Context, layer int, _ span.Set, _ []byte) error {
		if layer == 0 {
			<-second
			return lost
		}
		close(second)
		<-ctx.Done()
		return ctx.Err()
	})
	if !errors.Is(err, lost) {
		t.Errorf("got %v", err)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(export(f, small))
	f.Add(small.encodeIndex())
	f.Add((&Head{Program: "sh", Read: small.Layers[0]}).encodeIndex())
	f.Fuzz(func(t *testing.T, data []byte) {
		// As an index with the right sums, the data gets past them.
		for _, file := range [][]byte{data, withIndex(data)} {
			var h Head
			var err error
			cost.AtMost(t, 100*len(file), func() { h, err = load(t, file) })
			if err == nil && !bytes.Equal(export(t, h), file) {
				t.Error("accepted a file that Write would not write")
			}
			kinds := []error{nil, ErrNotSeed, ErrVersion, ErrTruncated, ErrCorrupt}
			if !slices.ContainsFunc(kinds, func(kind error) bool { return errors.Is(err, kind) }) {
				t.Errorf("an error of no kind: %v", err)
			}
		}
	})
}
