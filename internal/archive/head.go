package archive

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/runm-project/runm/internal/span"
)

const (
	maxDescriptor = 256 << 20
	maxIndex      = 256 << 20
	maxLayers     = 1 << 16
	// maxAddress bounds every page, and the size of all pages together.
	maxAddress = 1 << 62

	spanSize = 16
)

// Head is all of a seed but its pages.
type Head struct {
	// Descriptor is encoded. It is for the caller to decode it, and to see that
	// Layers and the working set agree with it.
	Descriptor []byte
	// Read and Written are the working set.
	Read, Written span.Set
	// Layers has the pages of each layer that follow.
	Layers  []span.Set
	Program string
	TTL     time.Duration
}

// Bytes returns the size of all pages.
func (h *Head) Bytes() uint64 {
	var n uint64
	for _, pages := range h.Layers {
		n += pages.Len()
	}
	return n
}

func (h *Head) validate() error {
	if err := validateLayerCount(uint64(len(h.Layers))); err != nil {
		return err
	}
	if err := errors.Join(validateSet(h.Read), validateSet(h.Written)); err != nil {
		return fmt.Errorf("in the working set, %w", err)
	}
	var total uint64
	for i, pages := range h.Layers {
		if err := validateSet(pages); err != nil {
			return fmt.Errorf("in layer %d, %w", i, err)
		}
		if total += pages.Len(); total > maxAddress {
			return errors.New("the layers have over 2^62 bytes")
		}
	}
	return nil
}

func validateLayerCount(n uint64) error {
	if n > maxLayers {
		return fmt.Errorf("there are %d layers, and the most is %d", n, maxLayers)
	}
	return nil
}

func validateSizes(index, descriptor uint64) error {
	if index > maxIndex {
		return fmt.Errorf("the index has %d bytes, and the most is %d", index, maxIndex)
	}
	if descriptor > maxDescriptor {
		return fmt.Errorf("the descriptor has %d bytes, and the most is %d", descriptor, maxDescriptor)
	}
	return nil
}

func validateSet(set span.Set) error {
	for i, s := range set {
		if !s.WholePages() || s.End > maxAddress || i > 0 && s.Start <= set[i-1].End {
			return fmt.Errorf("%v is not whole pages below 2^62, after and apart from those before", s)
		}
	}
	return nil
}

func (h *Head) encodeIndex() []byte {
	b := binary.BigEndian.AppendUint64(nil, uint64(h.TTL))
	b = append(appendCount(b, len(h.Program)), h.Program...)
	b = span.AppendSet(span.AppendSet(b, h.Read), h.Written)
	b = appendCount(b, len(h.Layers))
	for _, pages := range h.Layers {
		b = span.AppendSet(b, pages)
	}
	return b
}

func appendCount(b []byte, n int) []byte { return binary.BigEndian.AppendUint32(b, uint32(n)) }

// decodeIndex returns a valid head that lacks only its descriptor.
func decodeIndex(index []byte) (Head, error) {
	f := fields{rest: index}
	var h Head
	h.TTL = time.Duration(f.number(8))
	h.Program = string(f.take(f.number(4)))
	h.Read, h.Written = f.set(), f.set()
	layers := f.number(4)
	if err := validateLayerCount(layers); err != nil {
		return Head{}, err
	}
	for ; layers > 0 && !f.short; layers-- {
		h.Layers = append(h.Layers, f.set())
	}
	if f.short || len(f.rest) > 0 {
		return Head{}, errors.New("its fields do not add up to its size")
	}
	return h, h.validate()
}

// fields takes an index apart. A field that runs past the end is empty.
type fields struct {
	rest  []byte
	short bool
}

func (f *fields) take(size uint64) []byte {
	if f.short = f.short || size > uint64(len(f.rest)); f.short {
		return nil
	}
	field := f.rest[:size]
	f.rest = f.rest[size:]
	return field
}

func (f *fields) number(size uint64) (n uint64) {
	for _, b := range f.take(size) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (f *fields) set() (set span.Set) {
	for b := f.take(f.number(4) * spanSize); len(b) > 0; b = b[spanSize:] {
		set = append(set, span.Span{Start: binary.BigEndian.Uint64(b), End: binary.BigEndian.Uint64(b[8:])})
	}
	return set
}
