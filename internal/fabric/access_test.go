package fabric

import (
	"slices"
	"testing"

	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

func TestRoutesEndAtGapsAndAtKeys(t *testing.T) {
	link := new(kmod.Link)
	got := routesOf(link, transport.Opening{
		Pages:   span.Set{{Start: 0x1000, End: 0x2000}, {Start: 0x10000, End: 0x14000}},
		Address: 0x700000, KeySize: 0x2000, Keys: []uint32{7, 8, 9},
	})
	want := []kmod.Route{
		{Span: span.Span{Start: 0x1000, End: 0x2000}, Source: link, From: 0x700000, Key: 7},
		{Span: span.Span{Start: 0x10000, End: 0x11000}, Source: link, From: 0x701000, Key: 7},
		{Span: span.Span{Start: 0x11000, End: 0x13000}, Source: link, From: 0x702000, Key: 8},
		{Span: span.Span{Start: 0x13000, End: 0x14000}, Source: link, From: 0x704000, Key: 9},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %#v, want %#v", got, want)
	}
}
