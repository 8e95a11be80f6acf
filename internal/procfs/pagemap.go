package procfs

import (
	"encoding/binary"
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

// Guard reports whether MADV_GUARD_INSTALL covers the page (Linux 6.14).
func (p Page) Guard() bool { return p&pageGuard != 0 }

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

// Close closes the file.
func (m *Pagemap) Close() { m.f.Close() }
