package capture

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOnlyAFileWithoutHolesIsSolid(t *testing.T) {
	plain, sparse := filepath.Join(t.TempDir(), "plain"), filepath.Join(t.TempDir(), "sparse")
	must(t, errors.Join(os.WriteFile(plain, []byte("x"), 0o600), os.WriteFile(sparse, []byte("x"), 0o600), os.Truncate(sparse, 1<<30)))
	for path, want := range map[string]bool{plain: true, sparse: false, os.DevNull: false} {
		var st unix.Stat_t
		if must(t, unix.Stat(path, &st)); isSolid(&st) != want {
			t.Errorf("%s is solid: %v", path, !want)
		}
	}
}
