package child

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/stored"
)

func TestStoredRecordOpens(t *testing.T) {
	dir := t.TempDir()
	stored.Format[*fullRecord]{
		Header: `{"version":1`,
		Encode: func(r *fullRecord) ([]byte, error) {
			r.Version = recordVersion
			return json.Marshal(r)
		},
		Decode: func(b []byte) (*fullRecord, error) {
			check(t, os.WriteFile(filepath.Join(dir, "fork.json"), b, 0o600))
			return readRecord(dir)
		},
	}.Keep(t, "fork.json")
}

func TestStoredNoteOfAnUnfinishedChildOpens(t *testing.T) {
	root := t.TempDir()
	t.Chdir(root) // The "cgroup" is a directory here.
	check(t, os.Mkdir("cgroup", 0o700))
	leave := func(note string) {
		check(t, os.MkdirAll("web", 0o700))
		check(t, os.WriteFile("web/cgroup.json", []byte(note), 0o600))
	}

	leave(`{"version":2,"cgroups":["cgroup"]}`)
	if err := RemoveUnfinished(root, "web"); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a newer note gave the error %v", err)
	}
	leave(`{"version":1,"cgroups":{"":"cgroup"}}`)
	check(t, RemoveUnfinished(root, "web"))
	if left, _ := os.ReadDir(root); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}
