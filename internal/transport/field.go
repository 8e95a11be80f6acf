package transport

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/runm-project/runm/internal/span"
)

const spanSize = 8 + 8

// checkSet refuses what span.Set's methods would silently get wrong.
func checkSet(set span.Set, maxSpans int) error {
	if len(set) > maxSpans {
		return fmt.Errorf("%d spans are over the limit of %d", len(set), maxSpans)
	}
	for i, s := range set {
		if !s.WholePages() {
			return fmt.Errorf("span %s is not whole pages", s)
		}
		if i > 0 && s.Start <= set[i-1].End {
			return fmt.Errorf("span %s is not after, and apart from, %s", s, set[i-1])
		}
	}
	return nil
}

var errShort = errors.New("the frame is too short")

// decoder takes fields off the front of a body. A field that is not there reads
// as zero, and finish reports it.
type decoder struct {
	rest []byte
	err  error
}

// take returns the next n bytes, where n is a small constant.
func (d *decoder) take(n int) []byte {
	if len(d.rest) < n {
		d.rest, d.err = nil, errShort
		return make([]byte, n)
	}
	field := d.rest[:n]
	d.rest = d.rest[n:]
	return field
}

func (d *decoder) uint32() uint32 { return binary.BigEndian.Uint32(d.take(4)) }

func (d *decoder) uint64() uint64 { return binary.BigEndian.Uint64(d.take(8)) }

// set allocates no more than the body's own size. The caller checks the spans.
func (d *decoder) set() span.Set {
	n := d.uint32()
	if uint64(n)*spanSize > uint64(len(d.rest)) {
		d.rest, d.err = nil, errShort
	}
	if n == 0 || d.err != nil {
		return nil
	}
	set := make(span.Set, n)
	for i := range set {
		set[i] = span.Span{Start: d.uint64(), End: d.uint64()}
	}
	return set
}

func (d *decoder) finish() error {
	if d.err == nil && len(d.rest) > 0 {
		return fmt.Errorf("the frame has %d bytes too many", len(d.rest))
	}
	return d.err
}
