package cluster

import (
	"context"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// Records is the catalog's store in etcd. A stamp is the revision of a key's last change.
type Records struct {
	cluster *Cluster
	prefix  string
}

// Records returns the cluster's.
func (c *Cluster) Records() Records { return Records{c, c.root + "apps/"} }

// Stamps lists the records.
func (r Records) Stamps(ctx context.Context) (map[string]int64, error) {
	found, err := r.cluster.get(ctx, r.prefix, clientv3.WithPrefix(), clientv3.WithKeysOnly())
	if err != nil {
		return nil, err
	}
	stamps := make(map[string]int64)
	for _, kv := range found.Kvs {
		stamps[strings.TrimPrefix(string(kv.Key), r.prefix)] = kv.ModRevision
	}
	return stamps, nil
}

// Get returns a zero stamp for a record that is missing.
func (r Records) Get(ctx context.Context, name string) ([]byte, int64, error) {
	found, err := r.cluster.get(ctx, r.prefix+name)
	if err != nil || len(found.Kvs) == 0 {
		return nil, 0, err
	}
	return found.Kvs[0].Value, found.Kvs[0].ModRevision, nil
}

// Swap replaces a record, or with nil deletes it, if it still has that stamp.
func (r Records) Swap(ctx context.Context, name string, stamp int64, value []byte) (bool, error) {
	key := r.prefix + name
	change := clientv3.OpPut(key, string(value))
	if value == nil {
		change = clientv3.OpDelete(key)
	}
	return r.cluster.swap(ctx, clientv3.Compare(clientv3.ModRevision(key), "=", stamp), change)
}
