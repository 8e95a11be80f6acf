package engine

import (
	"slices"
	"sync"

	"github.com/runm-project/runm/internal/span"
)

const (
	// recorders is how many of a seed's first children record what they touch.
	recorders = 2

	// MaxWorkingSet bounds what every child pays for before it runs.
	MaxWorkingSet = 16 << 20
	// maxWritten bounds the part that it pays for with memory of its own.
	maxWritten = 2 << 20
)

// WorkingSet is the scattered pages that a seed's children are known to touch.
// Long runs are left out: windows serve those well, and only when asked.
type WorkingSet struct {
	mu       sync.Mutex
	touched  span.Set
	written  span.Set // a part of touched
	size     uint64   // of touched
	enlisted int
}

// Enlist reports whether one more child should record.
func (w *WorkingSet) Enlist() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.enlisted == recorders || withoutWorkingSets {
		return false
	}
	w.enlisted++
	return true
}

// Adopt takes over what another node has recorded, if it has.
func (w *WorkingSet) Adopt(read, written span.Set) {
	if len(read)+len(written) == 0 {
		return
	}
	w.add(read, written)

	w.mu.Lock()
	defer w.mu.Unlock()
	w.enlisted = recorders
}

// Inherit begins with the set of the seed that this one's parent was forked from,
// since the same program touches much the same pages. Half the room is left for what
// this seed's own children record.
func (w *WorkingSet) Inherit(from *WorkingSet) {
	read, written := from.Pages()
	w.add(read.Prefix(MaxWorkingSet/2-maxWritten), written)
}

func (w *WorkingSet) add(read, written span.Set) {
	for _, s := range slices.Concat(written, read) {
		w.Touch(s)
	}
	w.Write(written)
}

// Touch adds pages, and reports whether there was room for them.
func (w *WorkingSet) Touch(pages span.Span) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	size := w.size + w.touched.Missing(pages).Len()
	if size > MaxWorkingSet {
		return false
	}
	w.touched.Add(pages)
	w.size = size
	return true
}

// Write marks those of the pages that were touched as written.
func (w *WorkingSet) Write(pages span.Set) {
	w.mu.Lock()
	defer w.mu.Unlock()
	fresh := w.written.Missing(w.touched.Within(pages...)...)
	w.written.Add(fresh.Prefix(maxWritten - w.written.Len())...)
}

// Bytes returns the sum of the sizes of the touched pages and of the written ones.
// It changes whenever the set does.
func (w *WorkingSet) Bytes() uint64 {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.size + w.written.Len()
}

// Pages returns the pages that are only read, and those that are written.
func (w *WorkingSet) Pages() (read, written span.Set) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.written.Missing(w.touched...), slices.Clone(w.written)
}
