package integration

import (
	"fmt"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// Node, Java and Go each have a server of a table of squares, kept as strings:
//
//	/sum/FROM  adds up a run of the table, and allocates each record anew
//	/mix/FROM  hashes a run in the same way; no parent is asked, so it is cold code
//	/trim      collects garbage, and gives memory back to the kernel
//	/stats     counts the collections, and measures the compiler's work
const tableSize, tableRun, tableModulus = 200_000, 4000, 1_000_003

func askTable(s *server, verb string, n int) error {
	from, want := n*7919%(tableSize-tableRun), 0
	for i := from; i < from+tableRun; i++ {
		if verb == "mix" {
			want = want * 31 % tableModulus
		}
		want += i * i % tableModulus
	}
	return s.ExpectPage(fmt.Sprintf("/%s/%d", verb, from), fmt.Sprint(want), n%4 != 0)
}

func tableStats(s *server) (collections, compiled int) {
	s.t.Helper()
	_, err := fmt.Sscan(s.Page("/stats"), &collections, &compiled)
	must(s.t, err)
	return collections, compiled
}

// forkTableServer returns the parent and its children.
func forkTableServer(t *testing.T, b *bundle, compiles bool) []*server {
	const manyCollections = 20
	origin, target := newNode(t), newNode(t)
	parent := origin.Serve(origin.Warm(b))
	finish := parent.Load(func(n int) error { return askTable(parent, "sum", n) })
	children := target.ForkSeveral(origin.Prepare(parent.ID), b)
	finish()

	for i, child := range children {
		collections, compiled := tableStats(child)
		if i == 0 { // It frees pages that it has never had.
			child.Page("/trim")
		}
		finish := child.Load(func(n int) error { return askTable(child, []string{"sum", "mix", "mix"}[n%3], n) })
		eventually(t, func() error {
			if c, j := tableStats(child); !t.Failed() && (c < collections+manyCollections || compiles && j <= compiled) {
				return fmt.Errorf("%s went from %d collections to %d, and from %d of compiling to %d", child.ID, collections, c, compiled, j)
			}
			return nil
		})
		child.Page("/trim")
		finish()
	}

	all := append(children, parent)
	for _, s := range all {
		if must(t, askTable(s, "sum", 0)); s.Stderr() != "" {
			t.Errorf("%s logged errors", s.ID)
		}
	}
	return all
}

func TestProgramNode(t *testing.T) {
	forkTableServer(t, newBundle(t, "node", "--expose-gc", "--max-semi-space-size=2", "/app/table.js").LikeDocker(), true)
}

func TestProgramJava(t *testing.T) {
	b := newBundle(t, "java", "-XX:+UseG1GC", "-Xmn8m", "-Xmx256m", "-Dsun.net.httpserver.nodelay=true", "/app/Table.java").LikeDocker()
	// Debian keeps parts of each JDK there.
	configs, _ := filepath.Glob("/etc/java-*") // The pattern is valid.
	for _, dir := range configs {
		b.Spec.Mounts = append(b.Spec.Mounts, testbed.ReadOnlyBind(dir, dir))
	}
	forkTableServer(t, b.Edit(), true)
}

func TestProgramGo(t *testing.T) {
	// The setting makes the runtime use MADV_FREE.
	b := newBundle(t, "/app/table").LikeDocker().Edit(withEnv("GODEBUG=madvdontneed=0", "GOGC=20"))

	want := unix.IPPROTO_TCP
	if readFile(t, "/proc/sys/net/mptcp/enabled") == "1\n" {
		want = unix.IPPROTO_MPTCP
	}
	for _, s := range forkTableServer(t, b, false) {
		must(t, s.ExpectPage("/protocol", fmt.Sprint(want), false))
	}
}
