package capture

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestOpaqueDirectoryIsKnownAmongManyAttributes(t *testing.T) {
	dir, err := os.Open(t.TempDir())
	must(t, err)
	defer dir.Close()
	for i := range 8 {
		must(t, unix.Setxattr(dir.Name(), fmt.Sprintf("user.%0200d", i), []byte("y"), 0))
	}
	before := hidesImage(dir)
	must(t, unix.Setxattr(dir.Name(), "user.overlay.opaque", []byte("y"), 0))
	if after := hidesImage(dir); before || !after {
		t.Errorf("it hides the image: %v without the mark, and %v with it", before, after)
	}
}
