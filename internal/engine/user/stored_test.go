package user

import (
	"testing"
	"unsafe"

	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/stored"
)

func TestStoredRecordsOpen(t *testing.T) {
	stored.KeepRecord[savedSpace, []message](t, "space")
	stored.KeepRecord[ledger.FD, struct{}](t, "inboxes")

	// The next daemon reads the inboxes as they lie in memory.
	var in inbox
	layout := [...]uintptr{unsafe.Offsetof(in.size), unsafe.Offsetof(in.messages), unsafe.Sizeof(in), inboxCount}
	if layout != [...]uintptr{8, 16, 528, 32} {
		t.Errorf("the inboxes are laid out as %d, and a released runm's are not", layout)
	}
}
