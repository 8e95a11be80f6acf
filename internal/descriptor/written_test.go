package descriptor

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

func TestWrittenFilesAreChecked(t *testing.T) {
	edited := func(edit func(*Written)) error {
		d := &Descriptor{Written: []Written{
			{Path: "/a", Mode: unix.S_IFDIR},
			{
				Path: "/a/b", Mode: unix.S_IFREG, Offset: ContentsBase, Size: 5, Data: span.Set{span.Page(ContentsBase)},
				Attributes: []Attribute{{Name: "user.note"}, {Name: "system.posix_acl_access"}},
			},
		}}
		edit(&d.Written[1])
		return d.validateWritten()
	}
	if err := edited(func(*Written) {}); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		cause string
		edit  func(*Written)
	}{
		{"written twice", func(w *Written) { w.Path = "/a" }},
		{"security.capability", func(w *Written) { w.Attributes[0].Name = "security.capability" }},
		{"trusted.overlay.redirect", func(w *Written) { w.Attributes[0].Name = "trusted.overlay.redirect" }},
		{"type of file", func(w *Written) { w.Mode = unix.S_IFBLK }},
		{"bad contents", func(w *Written) { w.Target = "/etc/passwd" }},
		{"bad contents", func(w *Written) { w.Mode = unix.S_IFIFO }},
		{"bad contents", func(w *Written) { w.Size = 0 }},
		{"bad contents", func(w *Written) { w.Size = 1<<64 - 1 }},
		{"bad contents", func(w *Written) { w.Offset, w.Data = 0, nil }},
		{"bad contents", func(w *Written) { w.Offset, w.Data = ContentsBase+MaxContents, nil }},
	} {
		if err := edited(c.edit); err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("want %q, got %v", c.cause, err)
		}
	}
}
