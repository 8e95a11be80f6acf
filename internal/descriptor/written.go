package descriptor

import (
	"fmt"
	"strings"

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
	// Top marks the top of a tmpfs, whose mode or owner the parent had changed.
	Top bool `cbor:",omitempty"`

	// Offset is where a regular file's contents lie in the seed's own layer.
	Offset, Size uint64 `cbor:",omitempty"`
	// Data is the pages of those contents that are no holes.
	Data span.Set `cbor:",omitempty"`
	// Target is a symbolic link's, or an earlier path of the same regular file.
	Target string `cbor:",omitempty"`
	// Mapped marks the file that MappedFiles has at this path.
	Mapped bool `cbor:",omitempty"`

	Attributes []Attribute `cbor:",omitempty"`
}

// Attribute is an extended attribute. The ids in an ACL are the container's own.
type Attribute struct {
	Name  string
	Value []byte
}

// IsACL reports whether the attribute is an access or a default ACL.
func (a Attribute) IsACL() bool {
	return a.Name == "system.posix_acl_access" || a.Name == "system.posix_acl_default"
}

// IsCarried reports whether the attribute is one that a file's owner may set.
// The others give privileges, or are the host's.
func (a Attribute) IsCarried() bool {
	return a.IsACL() || strings.HasPrefix(a.Name, "user.") && !strings.ContainsRune(a.Name, 0)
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
	seen := map[string]bool{"/": true}
	for _, w := range d.Written {
		if err := w.validate(); err != nil {
			return err
		}
		// Resume trusts that a file which it has made is still at its path.
		if seen[w.Path] {
			return fmt.Errorf("%s is written twice", w.Path)
		}
		seen[w.Path] = true
	}
	return nil
}

func (w *Written) validate() error {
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
	if w.Top && (w.Type() != unix.S_IFDIR || w.Opaque) {
		return fmt.Errorf("%s can't be the top of a tmpfs", w.Path)
	}
	for _, a := range w.Attributes {
		if !a.IsCarried() {
			return fmt.Errorf("%s has the attribute %q, which is not carried", w.Path, a.Name)
		}
	}

	bad := w.Size > 0 && (w.Type() != unix.S_IFREG || w.Target != "" || w.Size > MaxContents ||
		w.Offset%span.PageSize != 0 || w.Offset < ContentsBase || w.Offset-ContentsBase > MaxContents-w.Size)
	if bad || !liesIn(w.Data, w.Pages()) {
		return fmt.Errorf("%s has bad contents", w.Path)
	}
	return nil
}
