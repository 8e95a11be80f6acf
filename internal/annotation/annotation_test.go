package annotation

import (
	"strings"
	"testing"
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
	for _, given := range []string{"fork-auto=a fork-from=b", "fork-seed=", "fork-auto=../a", "fork-from.web=a"} {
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
