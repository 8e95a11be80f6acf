package registry

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/testbed"
)

// Tests share plain, each under a prefix of its own, and break only secure.
var plain, secure *testbed.Etcd

func TestMain(m *testing.M) {
	// A fuzzer's worker needs no etcd, and would lose its pipes on the way into the bed.
	if !slices.Contains(os.Args, "-test.fuzzworker") {
		testbed.Enter()
		if err := startEtcds(); err != nil {
			log.Fatal(err)
		}
	}
	m.Run()
}

func startEtcds() error {
	// These tests start no daemon, so any file will do for runm.
	if err := os.WriteFile(filepath.Join(testbed.Scratch(), "runm"), nil, 0o644); err != nil {
		return err
	}
	cluster, err := testbed.NewCluster(testbed.Scratch())
	if err != nil {
		return err
	}
	if plain, err = cluster.StartEtcd(testbed.EtcdOptions{}); err != nil {
		return err
	}
	secure, err = cluster.StartEtcd(testbed.EtcdOptions{TLS: true, Auth: true})
	return err
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func configFor(t *testing.T, e *testbed.Etcd) Config {
	c := Config{
		Endpoints: e.Endpoints, CAFile: e.CAFile, CertFile: e.CertFile, KeyFile: e.KeyFile,
		User: e.User, PasswordFile: e.PasswordFile, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
	}
	if e == plain {
		c.Prefix = filepath.Base(filepath.Dir(t.TempDir()))
	}
	return c
}

func testTiming() timing {
	t := usualTiming
	t.memberTTL, t.call, t.resolve = 2*time.Second, testbed.Scale(t.call), testbed.Scale(t.resolve)
	return t
}

func openWith(t *testing.T, c Config, timing timing) *Registry {
	t.Helper()
	r, err := open(t.Context(), c, timing)
	check(t, err)
	t.Cleanup(r.Close)
	return r
}

func join(t *testing.T, e *testbed.Etcd) *Registry {
	t.Helper()
	return openWith(t, configFor(t, e), testTiming())
}

func web(program string) Name {
	seed := ref.NewID()
	return Name{Scope: "default", Name: "web", Seed: seed, Program: program, Sealed: seed[:]}
}

func publish(t *testing.T, r *Registry, n Name) Claim {
	t.Helper()
	claim, err := r.Publish(t.Context(), n, false)
	check(t, err)
	return claim
}

func keep(t *testing.T, r *Registry, claim Claim, want bool) Claim {
	t.Helper()
	claim, current, err := r.Keep(t.Context(), claim)
	check(t, err)
	if current != want {
		t.Fatalf("current is %v, want %v", current, want)
	}
	return claim
}

func resolves(r *Registry, want Name) error {
	got, err := r.Resolve(context.Background(), want.Scope, want.Name)
	if err == nil && fmt.Sprint(got) != fmt.Sprint(want) {
		err = fmt.Errorf("resolved to %v, want %v", got, want)
	}
	return err
}

func wantVacant(t *testing.T, r *Registry) {
	t.Helper()
	if n, err := r.Resolve(t.Context(), "default", "web"); !errors.Is(err, ErrNoName) {
		t.Fatalf("resolved to %v, %v; want ErrNoName", n, err)
	}
}

func endLease(t *testing.T, r *Registry, lease int64) {
	t.Helper()
	check(t, r.etcd.Do(t.Context(), r.timing.call, func(ctx context.Context, c *clientv3.Client) error {
		return etcd.Revoke(ctx, c, clientv3.LeaseID(lease))
	}))
}

func raw(t *testing.T, r *Registry, op clientv3.Op) (reply clientv3.OpResponse) {
	t.Helper()
	check(t, r.etcd.Do(t.Context(), r.timing.call, func(ctx context.Context, c *clientv3.Client) (err error) {
		reply, err = c.Do(ctx, op)
		return err
	}))
	return reply
}

func awaitListed(t *testing.T, r *Registry, members, holdings int) {
	t.Helper()
	check(t, testbed.Await(func() error {
		m, err1 := r.Members(t.Context())
		h, err2 := r.Holdings(t.Context())
		if len(m) != members || len(h) != holdings {
			return fmt.Errorf("%d members and %d holdings, want %d and %d", len(m), len(h), members, holdings)
		}
		return errors.Join(err1, err2)
	}))
}

func awaitUp(t *testing.T, r *Registry) {
	t.Helper()
	check(t, testbed.Await(func() error {
		if !r.Up() {
			return errors.New("not up")
		}
		return nil
	}))
}
