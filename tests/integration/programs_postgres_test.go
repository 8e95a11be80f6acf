package integration

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

type postgres struct {
	*server
	bin string
}

func (p postgres) command(name string, args ...string) []string {
	return append([]string{"env", "PGHOST=127.0.0.1", "PGPORT=5432", "PGUSER=postgres", "PGDATABASE=postgres", filepath.Join(p.bin, name)}, args...)
}

func (p postgres) Query(sql string) string {
	p.t.Helper()
	return p.Client(p.command("psql", "-XAtc", sql)...)
}

// Transactions counts pgbench's, each of which adds one amount to four tables.
func (p postgres) Transactions() int {
	p.t.Helper()
	row := strings.Split(p.Query(`SELECT count(*), coalesce(sum(delta), 0), (SELECT sum(abalance) FROM pgbench_accounts),
		(SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches) FROM pgbench_history`), "|")
	count, err := strconv.Atoi(row[0])
	if err != nil || len(slices.Compact(slices.Clone(row[1:]))) != 1 {
		p.t.Fatalf("the books of %s don't balance: %q", p.ID, row)
	}
	return count
}

func (p postgres) AwaitTransactions(more int) {
	p.t.Helper()
	goal := p.Transactions() + more
	eventually(p.t, func() error {
		if n := p.Transactions(); n < goal {
			return fmt.Errorf("%s has made %d transactions of %d", p.ID, n, goal)
		}
		return nil
	})
}

func TestProgramPostgreSQL(t *testing.T) {
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/pgbench") // The pattern is valid.
	if len(found) == 0 {
		t.Fatal("PostgreSQL is missing: run scripts/install-packages programs")
	}
	bin := filepath.Dir(found[len(found)-1])
	origin, target := newNode(t), newNode(t)
	b := newBundle(t, "sh", "-c", `$0/initdb --username postgres --auth trust --no-sync >/dev/null && exec $0/postgres -h 127.0.0.1 -k /tmp`, bin).
		LikeDocker().Edit(asNobody, withEnv("PGDATA=/tmp/data"))
	parent := postgres{origin.Serve(origin.Run(b)), bin}
	eventually(t, func() error { _, err := parent.TryClient(parent.command("pg_isready")...); return err })
	parent.Client(parent.command("pgbench", "--initialize")...)

	load := parent.StartClient(parent.command("pgbench", "--no-vacuum", "--client", "4", "--time", "100000")...)
	parent.AwaitTransactions(100)
	before := parent.Transactions()
	children := target.ForkSeveral(origin.Prepare(parent.ID), b)
	parent.AwaitTransactions(100)
	must(t, load.Signal(unix.SIGALRM)) // Its time is up.
	load.ExpectExit(0)

	for _, s := range children {
		child := postgres{s, bin}
		// A commit that was under way ends, and then its backend finds its client gone.
		eventually(t, func() error {
			if n := child.Query(`SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pgbench'`); n != "0" {
				return fmt.Errorf("%s still serves %s of its parent's clients", child.ID, n)
			}
			return nil
		})
		inherited := child.Transactions()
		child.Client(child.command("pgbench", "--no-vacuum", "--client", "4", "--transactions", "100")...)
		if now := child.Transactions(); inherited < before || now != inherited+400 {
			t.Errorf("%s went from %d transactions to %d, and its parent had %d", child.ID, inherited, now, before)
		}
		// Workers of a parallel query talk through POSIX shared memory.
		if n := child.Query(`SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0; SELECT count(filler) FROM pgbench_accounts`); !strings.HasSuffix(n, "100000") {
			t.Errorf("%s has %q accounts", child.ID, n)
		}
		child.Query("CHECKPOINT")
		child.Client(child.command("pg_amcheck", "--install-missing", "--heapallindexed", "--table", "pgbench_*", "postgres")...)
	}

	// After a crash it would recover by itself, and all of the above would pass.
	trouble := regexp.MustCompile(`WARNING|ERROR|PANIC|terminated by|exited with exit code [^1]|recovery`)
	for _, s := range append(children, parent.server) {
		s.Signal("INT")
		if s.ExpectExit(0); trouble.MatchString(s.Stderr()) {
			t.Errorf("%s logged trouble", s.ID)
		}
	}
}
