package catalog

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed/cost"
)

// newApp returns a catalog whose app a has the function f.
func newApp(t testing.TB) (*Catalog, App) {
	t.Helper()
	file, err := OpenFile(filepath.Join(t.TempDir(), "records"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	c := New(file)
	app, err := c.CreateApp(t.Context(), App{Common: Common{Name: "a"}})
	if err == nil {
		_, err = c.CreateFn(t.Context(), Fn{Common: Common{Name: "f"}, AppID: app.ID, Image: "i"})
	}
	if err != nil {
		t.Fatal(err)
	}
	return c, app
}

// The workflow is one chain of forks. It is stored once, and planned for each run.
func BenchmarkWorkflow(b *testing.B) {
	for _, steps := range []int{100, 1000, 10_000} {
		c, app := newApp(b)
		var text strings.Builder
		fmt.Fprintf(&text, "steps:\n %d: {fn: f}\n", steps)
		for i := 1; i < steps; i++ {
			fmt.Fprintf(&text, " %d: {fork: %d}\n", i, i+1)
		}
		put := func() error {
			_, err := c.PutWorkflow(b.Context(), app.ID, "w", []byte(text.String()))
			return err
		}
		if err := put(); err != nil {
			b.Fatal(err)
		}
		b.Run(fmt.Sprint("store/", steps), func(b *testing.B) { cost.Loop(b, put) })
		b.Run(fmt.Sprint("plan/", steps), func(b *testing.B) {
			cost.Loop(b, func() error {
				_, err := c.View().Plan("a", "w")
				return err
			})
		})
	}
}
