package descriptor

import (
	"fmt"

	"github.com/runm-project/runm/internal/span"
)

// NamelessBase is where the contents of nameless files begin in a seed's own
// layer: above those of the written files.
const NamelessBase = ContentsBase + 2*MaxContents

// Nameless is a file that no path leads to: a memfd, a deleted file, or the one
// behind shared anonymous memory. Each child gets a copy, which its processes share.
type Nameless struct {
	// Name is a memfd's.
	Name string
	// Dir is where a deleted file was.
	Dir string `cbor:",omitempty"`

	Mode, UID, GID uint32
	Seals          int

	// Offset is where the contents lie in the seed's own layer, and Data is the
	// pages of them that are no holes.
	Offset, Size uint64
	Data         span.Set
}

// Pages returns the pages that hold the contents.
func (n *Nameless) Pages() span.Span {
	return span.Span{Start: n.Offset, End: n.Offset + span.RoundUp(n.Size)}
}

// NamelessContents returns the pages of all the nameless files.
func (d *Descriptor) NamelessContents() span.Set {
	var all span.Set
	for _, n := range d.Nameless {
		all.Add(n.Data...)
	}
	return all
}

func (d *Descriptor) validateNameless() error {
	next := uint64(NamelessBase)
	for i, n := range d.Nameless {
		if n.Dir != "" {
			if err := validatePath(n.Dir); err != nil {
				return err
			}
		}
		if n.Offset != next || n.Size > MaxContents || n.Pages().End > NamelessBase+MaxContents || !liesIn(n.Data, n.Pages()) {
			return fmt.Errorf("nameless file %d has bad contents", i)
		}
		next = n.Pages().End
	}
	return nil
}
