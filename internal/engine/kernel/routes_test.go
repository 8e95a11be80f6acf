package kernel

import (
	"slices"
	"testing"

	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/span"
)

func pages(first, end uint64) span.Span {
	return span.Span{Start: first * span.PageSize, End: end * span.PageSize}
}

func TestGapsBetweenDirectRoutesGoToTheDaemon(t *testing.T) {
	link := new(kmod.Link)
	direct := []kmod.Route{
		{Span: pages(0, 2), Source: link},
		{Span: pages(8, 12), Source: link, From: 100 * span.PageSize, Key: 1},
		{Span: pages(12, 13), Source: link, From: 104 * span.PageSize, Key: 2},
		{Span: pages(15, 30), Source: link, From: 105 * span.PageSize, Key: 2},
	}
	for _, c := range []struct {
		pages span.Span
		want  []kmod.Route
	}{
		{pages(2, 8), []kmod.Route{{Span: pages(2, 8)}}},
		{pages(40, 41), []kmod.Route{{Span: pages(40, 41)}}},
		{pages(10, 16), []kmod.Route{
			{Span: pages(10, 12), Source: link, From: 102 * span.PageSize, Key: 1},
			direct[2],
			{Span: pages(13, 15)},
			{Span: pages(15, 16), Source: link, From: 105 * span.PageSize, Key: 2},
		}},
	} {
		if got := appendOwn(nil, c.pages, false, direct); !slices.Equal(got, c.want) {
			t.Errorf("%v: got %#v, want %#v", c.pages, got, c.want)
		}
	}
}
