package dag

import (
	"fmt"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed/cost"
)

func numbered(format string, n int) string {
	var text strings.Builder
	for i := range n {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestTooMuchIsRefusedInLittleMemory(t *testing.T) {
	for want, text := range map[string]string{
		"already defined at line 1": strings.Repeat("a: 1\n", maxInstances),
		"more than 10000 steps":     "steps:\n" + numbered(" s%d: {fn: f}\n", maxInstances+1),
		"more than 250000 values":   "steps:\n a: &a {after: [" + strings.Repeat("a,", 1000) + "]}\n" + numbered(" s%d: *a\n", 1000),
		"more than 16 deep":         "steps: &a {a: *a}",
		"field k0 not found":        numbered("k%d: 1\n", 1000),
		"several documents":         sample + "---\n" + strings.Repeat("a: 1\n", maxInstances),
	} {
		var err error
		cost.AtMost(t, 32<<20, func() { _, err = Parse([]byte(text)) })
		if err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 500 {
			t.Errorf("got %.600v, want %q", err, want)
		}
	}
}

func TestStepsMayShareTheirKeysByAnAlias(t *testing.T) {
	g, err := Parse([]byte("steps: {a: &first {fn: f, count: 2}, b: {<<: *first, count: 3}}\n---\n"))
	if b := g.Steps["b"]; err != nil || b.Fn != "f" || b.Count != 3 {
		t.Errorf("got %+v, %v", g, err)
	}
}
