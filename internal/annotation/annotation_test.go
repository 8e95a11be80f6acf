package annotation

import (
	"slices"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/procfs"
)

func parse(pairs string) map[string]string {
	annotations := make(map[string]string)
	for pair := range strings.FieldsSeq(pairs) {
		key, value, _ := strings.Cut(pair, "=")
		annotations[key] = value
	}
	return annotations
}

func TestRead(t *testing.T) {
	for given, want := range map[string]Wish{
		"other=x":                 {},
		"fork-from=":              {Forks: true},
		"fork-from=a fork-seed=b": {Forks: true, From: "a", Publish: "b"},
		"fork-auto=a":             {Forks: true, Optional: true, From: "a", Publish: "a"},

		"fork-from=a " + criType + "=sandbox":                  {},
		"fork-from.web=a " + criContainer + "=db":              {},
		"fork-from=a fork-from.web=b " + criContainer + "=web": {Forks: true, From: "b"},
	} {
		if got, err := Read(parse(given)); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", given, got, err)
		}
	}
	for _, given := range []string{"fork-auto=a fork-from=b", "fork-seed=", "fork-auto=../a"} {
		if got, err := Read(parse(given)); err == nil {
			t.Errorf("%s: got %+v", given, got)
		}
	}
}

func TestOnlyTheCRICanNameItsScope(t *testing.T) {
	const tasks = "/run/containerd/io.containerd.runtime.v2.task/"
	for bundle, want := range map[string]string{"/srv/web": "", tasks + "moby/1f": "moby", tasks + "k8s.io/1f": "shop"} {
		if got := Scope(bundle, parse(criNamespace+"=shop")); got != want {
			t.Errorf("%s: got %q, want %q", bundle, got, want)
		}
	}
}

func TestImageLeavesOutDockersOwnLayer(t *testing.T) {
	for lower, want := range map[string]string{"/d/l/INIT:/d/l/A": "/d/l/A", "l/INIT:l/A": "l/A", "/c/7/fs:/c/3/fs": "/c/7/fs:/c/3/fs"} {
		if got := imageOf(procfs.Mount{Lower: strings.Split(lower, ":")}); !slices.Equal(got, strings.Split(want, ":")) {
			t.Errorf("%s: got %q", lower, got)
		}
	}
}
