package catalog

import (
	"path/filepath"
	"testing"

	"github.com/runm-project/runm/internal/stored"
)

// The record is the same in etcd and in a file.
func TestStoredAppOpens(t *testing.T) {
	file, err := OpenFile(filepath.Join(t.TempDir(), "records"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	stored.Format[*record]{
		Header: "\x01",
		Encode: (*record).encode,
		Decode: func(b []byte) (*record, error) {
			_, stamp, _ := file.Get(t.Context(), "x")
			if swapped, err := file.Swap(t.Context(), "x", stamp, b); !swapped {
				t.Fatal(err)
			}
			return New(file).read(t.Context(), "x")
		},
	}.Keep(t, "app.b64")
}
