package cluster

import (
	"context"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
)

func (c *Cluster) claimKey(revision string) string { return c.root + "seeds/" + revision }

// Claim returns the gateway that has the seed of a function's revision. That is this
// one, and the result nil, if no other was first, or if that other is lost, or has the
// id unfit.
func (c *Cluster) Claim(ctx context.Context, revision, unfit string) (*Peer, error) {
	// A call is waiting. And a claim without a lease would last for ever.
	if c.etcd.Down() || c.lease.Load() == 0 {
		return nil, etcd.ErrDown
	}
	key := c.claimKey(revision)
	for {
		found, err := c.get(ctx, key)
		if err != nil {
			return nil, err
		}
		var stamp int64
		for _, kv := range found.Kvs {
			id, err := content(kv)
			if err != nil {
				return nil, err
			}
			if id == c.ID() {
				return nil, nil
			}
			if owner := c.peer(ctx, id); owner != nil && !owner.Lost() && id != unfit {
				return owner, nil
			}
			stamp = kv.ModRevision
		}
		claim := clientv3.OpPut(key, version+c.ID(), clientv3.WithLease(clientv3.LeaseID(c.lease.Load())))
		if won, err := c.swap(ctx, clientv3.Compare(clientv3.ModRevision(key), "=", stamp), claim); won || err != nil {
			return nil, err
		}
	}
}

// Release gives up this gateway's claim, if it has that.
func (c *Cluster) Release(revision string) {
	key := c.claimKey(revision)
	// If this fails, the claim goes with the lease.
	_, _ = c.swap(c.ctx, clientv3.Compare(clientv3.Value(key), "=", version+c.ID()), clientv3.OpDelete(key))
}
