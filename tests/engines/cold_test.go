//go:build engines

package engines

import (
	"strings"
	"testing"
)

func TestAColdContainerRuns(t *testing.T) {
	eachEngine(t, func(t *testing.T, e engine) {
		c := warm(t, e, "cold")
		equal(t, "way", c.state(t).Fork.Way, "")
		obeys(t, e, c, "cold", "nothing")
	})
}

// obeys takes a container that remembers word through the rest of its life.
func obeys(t *testing.T, e engine, c *container, word, afterRestart string) {
	t.Helper()
	answers(t, c, word)
	hasWritten(t, e, c, word)
	_, err := e.exec(t, c, "/web", "cat", "/missing")
	if code, stderr := outcome(err); code == 0 || !strings.Contains(stderr, "/missing: No such file") {
		t.Errorf("an exec that fails: %v", err)
	}

	mark := unique("/mark")
	c.get(t, mark)
	awaitText(t, "GET "+mark, func() string { return e.logs(t, c) })
	if used := e.memory(t, c); used <= 0 || used > 64<<20 {
		t.Errorf("the statistics say that it uses %d bytes", used)
	}

	c.get(t, "/remember/forgettable")
	e.restart(t, c)
	c.awaitServer(t)
	answers(t, c, afterRestart)
	if c.state(t).Fork.Way != "" {
		hasWritten(t, e, c, afterRestart)
	}

	equal(t, "exit code", e.stop(t, c), terminated)
	e.remove(t, c)
	if left := runm.run(t, "--root", c.root, "list", "--quiet"); strings.Contains(left, c.id) {
		t.Errorf("runm still has %s", c.id)
	}
}

// hasWritten checks the file in which a container keeps its word, through exec.
func hasWritten(t *testing.T, e engine, c *container, word string) {
	t.Helper()
	file, err := e.exec(t, c, "/web", "cat", "/data/word")
	must(t, err)
	equal(t, "the written file", file, word)
}

// answers checks what a container remembers, on its address and its published port.
func answers(t *testing.T, c *container, word string) {
	t.Helper()
	equal(t, "on its address", c.get(t, "/recall"), word)
	if c.published != "" {
		got, err := fetch(c.published, "/recall")
		must(t, err)
		equal(t, "on its published port", got, word)
	}
}
