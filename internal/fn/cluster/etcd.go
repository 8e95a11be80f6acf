package cluster

import (
	"cmp"
	"context"
	"net/http"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
	"github.com/runm-project/runm/internal/fn/call"
)

const (
	etcdTimeout = 5 * time.Second
	retryPause  = 500 * time.Millisecond
	// watchTime is how long a change can go unseen at a server that hangs.
	watchTime = 3 * time.Second
)

func (c *Cluster) do(ctx context.Context, op etcd.Operation) error {
	if err := c.etcd.Do(ctx, etcdTimeout, op); err != nil {
		return cmp.Or(context.Cause(ctx), call.Errorf(http.StatusServiceUnavailable, "%v", err))
	}
	return nil
}

func (c *Cluster) get(ctx context.Context, key string, options ...clientv3.OpOption) (found *clientv3.GetResponse, err error) {
	err = c.do(ctx, func(ctx context.Context, server *clientv3.Client) (err error) {
		found, err = server.Get(ctx, key, options...)
		return err
	})
	return found, err
}

// swap makes a change if its condition holds, and reports whether it did. A try whose
// answer was lost may have made it, so it is also done if the key is as it would be left.
func (c *Cluster) swap(ctx context.Context, condition clientv3.Cmp, change clientv3.Op) (swapped bool, err error) {
	again := false
	err = c.do(ctx, func(ctx context.Context, server *clientv3.Client) error {
		defer func() { again = true }()
		result, err := server.Txn(ctx).If(condition).Then(change).Else(clientv3.OpGet(string(change.KeyBytes()))).Commit()
		if err != nil {
			return err
		}
		if swapped = result.Succeeded; !swapped && again {
			now := result.Responses[0].GetResponseRange().Kvs
			swapped = len(now) == 0 && change.IsDelete() || len(now) > 0 && string(now[0].Value) == string(change.ValueBytes())
		}
		return nil
	})
	return swapped, err
}

// follow calls read after each change to the cluster's keys, and now and then, until Leave.
func (c *Cluster) follow(read func(context.Context) error) {
	for c.ctx.Err() == nil {
		now, err := c.get(c.ctx, c.root)
		if err == nil {
			if err = read(c.ctx); err != nil && c.ctx.Err() == nil {
				c.config.Log.Warn("a change in etcd could not be read", "error", err)
			}
		}
		if err != nil || c.awaitChange(now.Header.Revision) != nil {
			etcd.Pause(c.ctx, retryPause)
		}
	}
}

func (c *Cluster) awaitChange(after int64) error {
	// Each of three servers gets more than watchTime.
	return c.etcd.Do(c.ctx, 4*watchTime, func(ctx context.Context, server *clientv3.Client) error {
		ctx, cancel := context.WithTimeout(ctx, watchTime)
		defer cancel()
		change := <-server.Watch(ctx, c.root, clientv3.WithPrefix(), clientv3.WithRev(after+1))
		if ctx.Err() != nil {
			return nil
		}
		return change.Err()
	})
}
