package etcd

import (
	"context"
	"errors"
	"io"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// Grant makes a lease unless there is one already, from an earlier try.
func Grant(ctx context.Context, c *clientv3.Client, lease *clientv3.LeaseID, ttl time.Duration) error {
	if *lease != clientv3.NoLease {
		return nil
	}
	reply, err := c.Grant(ctx, int64(ttl/time.Second))
	if err == nil {
		*lease = reply.ID
	}
	return err
}

// Renew is the client's KeepAliveOnce without its retries, which would stay
// with a server that has failed.
func Renew(ctx context.Context, c *clientv3.Client, lease clientv3.LeaseID) (alive bool, _ error) {
	if lease == clientv3.NoLease {
		return false, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := etcdserverpb.NewLeaseClient(c.ActiveConnection()).LeaseKeepAlive(ctx)
	if err != nil {
		return false, rpctypes.Error(err)
	}
	// After EOF, Recv has the reason.
	if err := stream.Send(&etcdserverpb.LeaseKeepAliveRequest{ID: int64(lease)}); err != nil && !errors.Is(err, io.EOF) {
		return false, rpctypes.Error(err)
	}
	reply, err := stream.Recv()
	if errors.Is(err, io.EOF) {
		return false, rpctypes.ErrStopped
	} else if err != nil {
		return false, rpctypes.Error(err)
	}
	return reply.TTL > 0, nil
}

// Revoke ends the leases that are left of these, with their keys.
func Revoke(ctx context.Context, c *clientv3.Client, leases ...clientv3.LeaseID) error {
	for _, lease := range leases {
		if lease == clientv3.NoLease {
			continue
		}
		if _, err := c.Revoke(ctx, lease); err != nil && !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return err
		}
	}
	return nil
}
