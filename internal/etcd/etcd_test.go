package etcd

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/testbed"
)

// The registry's tests cover outages and bad settings.
func TestMain(m *testing.M) {
	testbed.Enter()
	m.Run()
}

func TestAnExpiredTokenIsReplaced(t *testing.T) {
	// It starts no daemon, so any file will do for runm.
	err := os.WriteFile(filepath.Join(testbed.Scratch(), "runm"), nil, 0o644)
	cluster, clusterErr := testbed.NewCluster(testbed.Scratch())
	if err := errors.Join(err, clusterErr); err != nil {
		t.Fatal(err)
	}
	servers, err := cluster.StartEtcd(testbed.EtcdOptions{Auth: true})
	if err != nil {
		t.Fatal(err)
	}
	e, err := Open(t.Context(), Config{Endpoints: servers.Endpoints, User: servers.User, PasswordFile: servers.PasswordFile}, testbed.Patience())
	if err != nil {
		t.Fatal(err)
	}
	defer e.Close()

	var lease clientv3.LeaseID
	for _, op := range []Operation{
		func(ctx context.Context, c *clientv3.Client) error { return Grant(ctx, c, &lease, testbed.Patience()) },
		func(ctx context.Context, c *clientv3.Client) error {
			_, err := c.Put(ctx, e.Root()+"key", "", clientv3.WithLease(lease))
			return err
		},
		func(ctx context.Context, c *clientv3.Client) error {
			alive, err := Renew(ctx, c, lease)
			if err == nil && !alive {
				return errors.New("the lease has gone")
			}
			return err
		},
	} {
		for _, endpoint := range e.endpoints {
			endpoint.token.Store(new("expired.1"))
		}
		if err := e.Do(t.Context(), testbed.Patience(), op); err != nil {
			t.Fatal(err)
		}
	}
}
