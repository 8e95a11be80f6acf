package placeholder

import (
	"testing"

	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/stored"
)

func TestStoredRecordsOpen(t *testing.T) {
	stored.KeepRecord[[]saved, change](t, "placeholders")
	stored.KeepRecord[ledger.FD, struct{}](t, "gate")
}
