package procfs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/runm-project/runm/internal/span"
)

// Page is an entry of pagemap.
type Page uint64

const (
	pageExclusive Page = 1 << 56
	pageGuard     Page = 1 << 58
	pageFile      Page = 1 << 61
	pageSwapped   Page = 1 << 62
	pagePresent   Page = 1 << 63
)

// Private reports whether the process has a copy of its own, in memory or in
// swap, and not a page of the mapped file.
func (p Page) Private() bool { return p&(pagePresent|pageSwapped) != 0 && p&(pageFile|pageGuard) == 0 }

// Written reports whether the page is private and mapped nowhere else, which
// the shared page of zeros never is.
func (p Page) Written() bool { return p.Private() && p&pageExclusive != 0 }

// Pagemap is an open pagemap file.
type Pagemap struct {
	f   *os.File
	buf []byte
}

// Pagemap opens the pagemap file.
func (d Dir) Pagemap() (*Pagemap, error) {
	f, err := os.Open(d.Path("pagemap"))
	if err != nil {
		return nil, err
	}
	return &Pagemap{f: f, buf: make([]byte, 32<<10)}, nil
}

// Find returns the pages of s for which match is true.
func (m *Pagemap) Find(s span.Span, match func(Page) bool) (span.Set, error) {
	var found span.Set
	for addr := s.Start; addr < s.End; {
		entries := m.buf[:min(uint64(len(m.buf)), (s.End-addr)/span.PageSize*8)]
		if _, err := m.f.ReadAt(entries, int64(addr/span.PageSize*8)); err != nil {
			return nil, fmt.Errorf("read %s: %w", m.f.Name(), err)
		}
		for ; len(entries) > 0; entries, addr = entries[8:], addr+span.PageSize {
			switch last := len(found) - 1; {
			case !match(Page(binary.LittleEndian.Uint64(entries))):
			case last >= 0 && found[last].End == addr:
				found[last].End += span.PageSize
			default:
				found = append(found, span.Page(addr))
			}
		}
	}
	return found, nil
}

// Same returns the pages of s for which another process has the very same frame.
// Neither may be running.
func (m *Pagemap) Same(other *Pagemap, s span.Span) (span.Set, error) {
	const frame, entrySize = 1<<55 - 1, 8
	var same span.Set
	again := make([]byte, min(uint64(len(m.buf)), s.Len()/span.PageSize*entrySize))
	for _, batch := range (span.Set{s}).Batches(uint64(len(again)) / entrySize * span.PageSize) {
		run := batch[0]
		size, at := run.Len()/span.PageSize*entrySize, int64(run.Start/span.PageSize*entrySize)
		// The kernel may move a page, and give its frame to another, between two reads.
		_, ownErr := m.f.ReadAt(m.buf[:size], at)
		_, otherErr := other.f.ReadAt(other.buf[:size], at)
		_, againErr := m.f.ReadAt(again[:size], at)
		if err := errors.Join(ownErr, otherErr, againErr); err != nil {
			return nil, fmt.Errorf("read %s: %w", m.f.Name(), err)
		}
		for i := uint64(0); i < size; i += entrySize {
			entry := func(b []byte) Page { return Page(binary.LittleEndian.Uint64(b[i:])) & (pagePresent | frame) }
			if own := entry(m.buf); own > pagePresent && own == entry(other.buf) && own == entry(again) {
				same.Add(span.Page(run.Start + i/entrySize*span.PageSize))
			}
		}
	}
	return same, nil
}

// Close closes the file.
func (m *Pagemap) Close() { m.f.Close() }
