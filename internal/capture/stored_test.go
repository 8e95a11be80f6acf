package capture

import (
	"testing"

	"github.com/runm-project/runm/internal/stored"
)

func TestStoredRecordsOpen(t *testing.T) { stored.KeepRecord[cast, bool](t, castKind) }
