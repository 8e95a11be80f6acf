package capture

import (
	"cmp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// stdio says which of the three descriptors that the runtime gave to init are
// still on their numbers there.
type stdio [3]bool

// findStdio returns which of the container's stdin, stdout and stderr f is, if any.
func (t *fileTable) findStdio(f *openFile) (int, bool) {
	init := t.job.tree.init()
	if t.process == init && t.isGiven(f) {
		t.stdio[f.fd] = true
		return f.fd, true
	}

	// Where they are one file, its use must tell which is meant.
	order := []int{1, 2, 0}
	if f.flags&unix.O_ACCMODE == unix.O_RDONLY {
		order = []int{0, 1, 2}
	}
	if f.fd <= 2 {
		order = slices.Insert(order, 0, f.fd)
	}
	for _, fd := range order {
		// A daemon silences itself so: one /dev/null, on stdin and on its output.
		silenced := fd == 0 && (f.fd == 1 || f.fd == 2) && f.link == "/dev/null"
		if t.stdio[fd] && !silenced && same(t.pid, init.pid, kcmpFile, f.fd, fd) {
			return fd, true
		}
	}
	for _, fd := range order {
		if fd < len(t.parent.Stdio) && f.link == t.parent.Stdio[fd] && f.link != "/dev/null" {
			return fd, true
		}
	}
	if isSlave(&f.stat) {
		stat, err := init.dir.Stat()
		return order[0], err == nil && f.stat.Rdev == cmp.Or(t.terminals.console, stat.Terminal())
	}
	return 0, false
}

// isGiven reports whether a descriptor of init's is one that the runtime gave it.
func (t *fileTable) isGiven(f *openFile) bool {
	if f.fd > 2 {
		return false
	}
	if f.fd < len(t.parent.Stdio) && f.link == t.parent.Stdio[f.fd] {
		return true
	}
	// A terminal is made later than Stdio is noted, and a log may be renamed.
	return isSlave(&f.stat) ||
		!slices.Contains(t.parent.Stdio, f.link) && strings.HasPrefix(f.link, "/") && !strings.HasPrefix(f.link, memfdPrefix) && !t.inContainer(f)
}
