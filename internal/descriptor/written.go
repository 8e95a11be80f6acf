package descriptor

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// ContentsBase is where the contents of written files begin in a seed's own
// layer: above every address.
const ContentsBase = 1 << 47

// MaxContents bounds the sizes of the written files, holes included.
const MaxContents = 1 << 45

// Written is a change that the parent had made to its writable layer or to a
// tmpfs. A directory comes before what is in it.
type Written struct {
	Path string
	// Mode has the type too. It is zero if the parent had removed the path.
	Mode     uint32
	UID, GID uint32
	Modified int64 // in nanoseconds
	// Opaque marks a directory that holds nothing from the image.
	Opaque bool `cbor:",omitempty"`

	// Offset is where a regular file's contents lie in the seed's own layer.
	Offset, Size uint64 `cbor:",omitempty"`
	// Data is the pages of those contents that are no holes.
	Data span.Set `cbor:",omitempty"`
	// Target is a symbolic link's, or an earlier path of the same regular file.
	Target string `cbor:",omitempty"`
}

// Type returns the S_IFMT bits of the mode.
func (w *Written) Type() uint32 { return w.Mode & unix.S_IFMT }

// Pages returns the pages that hold the contents.
func (w *Written) Pages() span.Span {
	return span.Span{Start: w.Offset, End: w.Offset + span.RoundUp(w.Size)}
}

// Contents returns the pages of all the written files.
func (d *Descriptor) Contents() span.Set {
	var all span.Set
	for _, w := range d.Written {
		all.Add(w.Data...)
	}
	return all
}

func (d *Descriptor) validateWritten() error {
	next := uint64(ContentsBase)
	for _, w := range d.Written {
		if err := validatePath(w.Path); err != nil {
			return err
		}
		switch w.Type() {
		case unix.S_IFREG:
			if w.Target != "" {
				if err := validatePath(w.Target); err != nil {
					return err
				}
			}
		case 0, unix.S_IFDIR, unix.S_IFLNK, unix.S_IFIFO:
		default:
			return fmt.Errorf("%s is a type of file that is not carried", w.Path)
		}
		if w.Path == "/" || w.Size > 0 && (w.Offset != next || w.Size > MaxContents) || next > ContentsBase+MaxContents {
			return fmt.Errorf("%s has bad contents", w.Path)
		}
		next += w.Pages().Len()
		floor := w.Offset
		for _, run := range w.Data {
			if !run.WholePages() || run.Start < floor || run.End > w.Pages().End {
				return fmt.Errorf("%s has bad contents", w.Path)
			}
			floor = run.End
		}
	}
	return nil
}
