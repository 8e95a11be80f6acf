package annotation

import (
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/ref"
)

// The annotations are lines of KEY=VALUE.
func FuzzRead(f *testing.F) {
	for _, lines := range []string{
		"fork-from=web\nfork-seed=next", "fork-auto=web", "fork-seed=../x", "fork-from.app=web",
		"fork-auto.app=web\n" + criContainer + "=app", "fork-from=web\n" + criType + "=sandbox",
	} {
		f.Add(lines)
	}
	f.Fuzz(func(t *testing.T, lines string) {
		clean, pasted := make(map[string]string), make(map[string]string)
		for line := range strings.SplitSeq(lines, "\n") {
			key, value, _ := strings.Cut(line, "=")
			if clean[key], pasted[key] = value, value; strings.HasPrefix(key, "fork-") {
				pasted[key] = "\ufeff " + value + " \r\n"
			}
		}
		w, err := Read(clean)
		if again, againErr := Read(pasted); again != w || (err == nil) != (againErr == nil) {
			t.Errorf("got %+v, %v, and with spaces %+v, %v", w, err, again, againErr)
		}
		if w.Publish != "" && ref.CheckName(w.Publish) != nil || w.Optional && (!w.Forks || w.From != w.Publish) || !w.Forks && w.From != "" {
			t.Errorf("accepted %+v", w)
		}
	})
}
