// Package archive is a whole seed as one stream: the file of `runm seed export`
// and `import`. It imports only span.
//
// A file is a series of parts. Each is followed by the SHA-256 of the previous
// such sum (zeros, at first) and the part. Integers are big-endian.
//
//	preamble    magic, version (2), the sizes of the next two parts (4 each)
//	index       TTL (8), program, read set, written set, a count (4) of layers, their sets
//	descriptor
//	chunks      each layer's pages in turn, back to back, cut every 1 MiB
//
// The size of every part is known from parts that are already verified, so
// damage is never taken for truncation.
package archive

import (
	"crypto/sha256"
	"errors"
	"iter"

	"github.com/runm-project/runm/internal/span"
)

const (
	magic   = "runm-seed\n"
	version = 1

	preambleSize = len(magic) + 2 + 4 + 4
	chunkSize    = 1 << 20
)

// The reasons for which a file is refused.
var (
	// ErrNotSeed means that the file is of another kind.
	ErrNotSeed = errors.New("not an exported seed")
	// ErrVersion means that a newer runm wrote the file.
	ErrVersion = errors.New("the exported seed is too new")
	// ErrTruncated means that the file ends early.
	ErrTruncated = errors.New("the exported seed is truncated")
	// ErrCorrupt means that the file is not as Write left it.
	ErrCorrupt = errors.New("the exported seed is corrupt")
)

// chain is the sum of all the parts so far.
type chain [sha256.Size]byte

func (c *chain) add(part []byte) {
	h := sha256.New()
	h.Write(c[:])
	h.Write(part)
	h.Sum(c[:0])
}

// chunks yields the layer and the pages of each chunk. Unlike Set.Batches it
// holds one at a time, since a file may claim far more pages than it has.
func chunks(layers []span.Set) iter.Seq2[int, span.Set] {
	return func(yield func(int, span.Set) bool) {
		for layer, set := range layers {
			var pages span.Set
			room := uint64(chunkSize)
			for _, s := range set {
				for !s.Empty() {
					part := span.Span{Start: s.Start, End: s.Start + min(s.Len(), room)}
					pages, room, s.Start = append(pages, part), room-part.Len(), part.End
					if room > 0 {
						continue
					}
					if !yield(layer, pages) {
						return
					}
					pages, room = nil, chunkSize
				}
			}
			if pages != nil && !yield(layer, pages) {
				return
			}
		}
	}
}
