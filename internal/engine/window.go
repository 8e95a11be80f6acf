package engine

import (
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/span"
)

const (
	// NearWindow is how much is fetched around a fault that follows no pattern.
	NearWindow = 16 * span.PageSize

	maxWindow = 4 << 20

	// LowestAddress is the usual vm.mmap_min_addr.
	LowestAddress = 64 << 10
)

// Windows chooses how much to map at a fault. A fault just past an earlier
// window, or just below it, doubles that window. The zero value is ready.
type Windows struct {
	// recent holds the latest window of each run of faults, newest first.
	recent [8]span.Span
}

// Around returns the window for a fault at addr. If the fault follows no
// pattern, that is the block of the given size that holds it.
func (w *Windows) Around(addr, block uint64) span.Span {
	page := span.Page(addr)
	if withoutWindows {
		return page
	}
	window := span.Span{Start: addr / block * block, End: addr/block*block + block}

	slot := len(w.recent) - 1
	for i, last := range w.recent {
		size, slack := min(2*last.Len(), maxWindow), last.Len()/4
		if last.End <= page.Start && page.Start <= last.End+slack && !last.Empty() {
			window, slot = span.Span{Start: page.Start, End: page.Start + size}, i
			break
		}
		if page.End <= last.Start && last.Start <= page.End+slack {
			window, slot = span.Span{Start: page.End - min(size, page.End), End: page.End}, i
			break
		}
	}
	// The kernel refuses a range that reaches below vm.mmap_min_addr.
	window = window.Clip(span.Span{Start: min(LowestAddress, page.Start), End: descriptor.AddressSpace.End})
	copy(w.recent[1:slot+1], w.recent[:slot])
	w.recent[0] = window
	return window
}
