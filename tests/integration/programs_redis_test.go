package integration

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

func withEnv(variables ...string) func(*specs.Spec) {
	return func(s *specs.Spec) { s.Process.Env = append(s.Process.Env, variables...) }
}

type redis struct{ *server }

func (r redis) Answers(command, want string) {
	r.t.Helper()
	if got := r.Ask(command); got != want {
		r.t.Fatalf("%s: %s: got %q, want %q", r.ID, command, got, want)
	}
}

func (r redis) Ask(command string) string {
	r.t.Helper()
	return r.Client(append([]string{"redis-cli", "-e"}, strings.Fields(command)...)...)
}

// Await waits until a number of INFO's is at least want, and returns it.
func (r redis) Await(field string, want int) (got int) {
	r.t.Helper()
	pattern := regexp.MustCompile(`(?m)^` + field + `:(\d+)`)
	eventually(r.t, func() error {
		info, err := r.TryClient("redis-cli", "INFO")
		if match := pattern.FindStringSubmatch(info); match != nil {
			got, err = strconv.Atoi(match[1])
		}
		if err == nil && got < want {
			return fmt.Errorf("%s: %s is %d, want %d", r.ID, field, got, want)
		}
		return err
	})
	return got
}

func TestProgramRedis(t *testing.T) {
	const (
		keys = "1000000"
		// It frees and allocates a key, and leaves the digest as it was.
		rewrite = `local k = "key:" .. tonumber(ARGV[1]); return redis.call("SET", k, redis.call("GETDEL", k))`
	)
	origin, target := newNode(t), newNode(t)
	// jemalloc uses MADV_FREE only if it may keep pages "muzzy".
	b := newBundle(t, "redis-server", "--dir", "/tmp", "--save", "", "--enable-debug-command", "local", "--logfile", "/dev/stderr").
		LikeDocker().Edit(withEnv("MALLOC_CONF=dirty_decay_ms:10,muzzy_decay_ms:1000"))
	parent := redis{origin.Serve(origin.Run(b))}
	parent.Await("connected_clients", 1)
	parent.Answers("DEBUG POPULATE "+keys, "OK")
	digest := parent.Ask("DEBUG DIGEST")

	load := parent.StartClient("redis-benchmark", "--csv", "-n", "2000000000", "-c", "4", "-r", keys, "EVAL", rewrite, "0", "__rand_int__")
	parent.Await("keyspace_hits", parent.Await("keyspace_hits", 0)+1000)
	children := target.ForkSeveral(origin.Prepare(parent.ID), b)
	parent.Await("keyspace_hits", parent.Await("keyspace_hits", 0)+1000)
	must(t, load.Signal(unix.SIGTERM))
	if load.ExpectExit(128 + int(unix.SIGTERM)); load.Stderr() != "" {
		t.Errorf("the parent's client said %s", load.Stderr())
	}

	// A save's subprocess reads most pages before its own parent has.
	for _, child := range children {
		redis{child}.Answers("BGSAVE", "Background saving started")
	}
	var digests []*process
	for i, s := range children {
		child := redis{s}
		eventually(t, func() error {
			if info := child.Ask("INFO persistence"); !strings.Contains(info, "rdb_bgsave_in_progress:0") || !strings.Contains(info, "rdb_last_bgsave_status:ok") {
				return fmt.Errorf("%s has not saved:\n%s", child.ID, info)
			}
			return nil
		})
		if report := child.Exec("redis-check-rdb", "/tmp/dump.rdb"); !strings.Contains(report, keys+" keys read") {
			t.Errorf("of the dump of %s, redis-check-rdb says:\n%s", child.ID, report)
		}
		if i == several-1 { // It frees all that it had from the seed, and loads the dump there.
			child.Answers("DEBUG RELOAD NOSAVE", "OK")
		}
		digests = append(digests, child.StartClient("redis-cli", "DEBUG", "DIGEST"))
	}
	for _, p := range digests {
		p.Expect(digest)
	}

	for _, child := range children {
		redis{child}.Answers("GETSET key:7 "+child.ID, "value:7")
	}
	for _, child := range children {
		redis{child}.Answers("GET key:7", child.ID)
	}
	parent.Answers("GET key:7", "value:7")
	parent.Answers("DBSIZE", keys)
}
