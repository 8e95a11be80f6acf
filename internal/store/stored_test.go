package store

import (
	"testing"

	"github.com/runm-project/runm/internal/stored"
)

func TestStoredRecordOpens(t *testing.T) { stored.KeepRecord[saved, change](t, "store") }
