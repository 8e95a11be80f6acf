package kernel

import (
	"fmt"
	"sort"

	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/span"
)

// Route tells the kernel where the pages of one of a seed's layers come from.
// Those that direct, which is sorted, leaves out come from the layer's Source.
func Route(memory *engine.Memory, layer int, direct []kmod.Route) error {
	if err := Of(memory.Layer(layer).Store).SetRoutes(routes(memory, layer, direct)); err != nil {
		return fmt.Errorf("give the kernel the routes of layer %d: %w", layer, err)
	}
	return nil
}

func routes(memory *engine.Memory, layer int, direct []kmod.Route) (all []kmod.Route) {
	if layer > 0 {
		for _, run := range memory.Used(layer) {
			all = appendOwn(all, run, false, direct)
		}
		return all
	}
	// Children map this one, so it also has the pages that lie elsewhere.
	for _, e := range memory.Extents(span.Span{End: 1 << 63}) {
		if e.Layer == 0 && e.Offset == e.Start {
			all = appendOwn(all, e.Span, e.FromFile, direct)
		} else {
			all = append(all, kmod.Route{Span: e.Span, Source: Of(memory.Layer(e.Layer).Store), From: e.Offset, OfFile: e.FromFile})
		}
	}
	return all
}

// appendOwn covers pages with direct routes, and leaves the gaps to the daemon.
func appendOwn(all []kmod.Route, pages span.Span, ofFile bool, direct []kmod.Route) []kmod.Route {
	direct = direct[sort.Search(len(direct), func(i int) bool { return direct[i].End > pages.Start }):]
	for !pages.Empty() {
		next := kmod.Route{Span: pages}
		switch {
		case len(direct) == 0:
		case direct[0].Has(pages.Start):
			next, direct = direct[0].Part(pages), direct[1:]
		default:
			next.End = min(pages.End, direct[0].Start)
		}
		next.OfFile, pages.Start = ofFile, next.End
		all = append(all, next)
	}
	return all
}
