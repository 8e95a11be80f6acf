package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestProgramNginx(t *testing.T) {
	const greet = `echo "return 200 $0;" >/tmp/greeting.conf`
	origin, target := newNode(t), newNode(t)
	b := newBundle(t, "sh", "-c", greet+` && seq 20000 >/tmp/file && exec nginx -e stderr -c /app/nginx.conf`, "parent").LikeDocker()
	parent := origin.Serve(origin.Run(b))
	eventually(t, func() error { return parent.ExpectPage("/greeting", "parent", false) })
	file := parent.Exec("cat", "/tmp/file") + "\n"
	load := func(s *server) (finish func()) {
		return s.Load(func(n int) error { return s.ExpectPage("/file", file, n%4 != 0) })
	}
	workers := func(s *server) []string {
		return strings.Fields(s.Exec("cat", "/proc/1/task/1/children"))
	}

	finish := load(parent)
	children := target.ForkSeveral(origin.Prepare(parent.ID), b)
	finish()

	for _, child := range children {
		load(child)()
		must(t, child.ExpectPage("/greeting", "parent", false))
		old := workers(child)
		if len(old) != 2 {
			t.Fatalf("%s has the workers %q", child.ID, old)
		}

		child.http.CloseIdleConnections()
		child.Exec("sh", "-c", greet, child.ID)
		child.Signal("HUP")
		eventually(t, func() error {
			if now := workers(child); len(now) != 2 || slices.Contains(now, old[0]) || slices.Contains(now, old[1]) {
				return fmt.Errorf("the workers of %s were %q, and are %q", child.ID, old, now)
			}
			return nil
		})
		must(t, child.ExpectPage("/greeting", child.ID, false))
		load(child)()
	}

	must(t, parent.ExpectPage("/greeting", "parent", false))
	for _, s := range append(children, parent) {
		s.http.CloseIdleConnections()
		s.Signal("QUIT")
		if s.ExpectExit(0); s.Stderr() != "" {
			t.Errorf("%s logged errors", s.ID)
		}
	}
}
