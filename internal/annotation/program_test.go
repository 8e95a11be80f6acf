package annotation

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/procfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestImageLeavesOutOnlyDockersOwnLayer(t *testing.T) {
	store := t.TempDir()
	for _, file := range strings.Fields("l/INIT/.dockerenv l/INIT/etc/hosts l/APP/app l/COPY/.dockerenv l/COPY/etc/app l/BASE/sh 7/fs/.dockerenv 3/fs/sh") {
		path := filepath.Join(store, file)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.WriteFile(path, nil, 0o644))
	}
	inStore := strings.NewReplacer("@", store+"/").Replace
	for what, c := range map[string]struct{ point, upper, lower, want string }{
		"Docker":                       {"@c/merged", "@c/diff", "@l/INIT:@l/APP:@l/BASE", "@l/APP:@l/BASE"},
		"Docker, with many layers":     {"@c/merged", "c/diff", "l/INIT:l/BASE", "@l/BASE"},
		"Docker on containerd's store": {"/run/c", "@8/fs", "@7/fs:@3/fs", "@3/fs"},
		"the same, with many layers":   {"/run/c", "@8/fs", "7/fs:3/fs", "@3/fs"},
		"Podman":                       {"@c/merged", "@c/diff", "@l/APP:@l/BASE", "@l/APP:@l/BASE"},
		"a copy of a container's root": {"@c/merged", "@c/diff", "@l/COPY:@l/BASE", "@l/COPY:@l/BASE"},
		"layers that can't be found":   {"/run/c", "@8/fs", "l/X:l/Y", "l/X:l/Y"},
	} {
		root := procfs.Mount{Point: inStore(c.point), Upper: inStore(c.upper), Lower: strings.Split(inStore(c.lower), ":")}
		if got := strings.Join(imageOf(root), ":"); got != inStore(c.want) {
			t.Errorf("%s: got %s", what, got)
		}
	}
}

func TestReplacedRootIsAnotherImage(t *testing.T) {
	root := filepath.Join(t.TempDir(), "rootfs")
	program := func() string {
		digest, err := Program(root, []string{"app"})
		must(t, err)
		return digest
	}
	must(t, os.Mkdir(root, 0o755))
	first := program()
	must(t, os.Mkdir(filepath.Join(root, "proc"), 0o755))
	if program() != first {
		t.Error("a mount point has made it another image")
	}
	must(t, os.Rename(root, root+".old"))
	must(t, os.Mkdir(root, 0o755))
	if program() == first {
		t.Error("a new root at its path is the same image")
	}
}
