package registry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
	"github.com/runm-project/runm/internal/ref"
)

// A Name is the record by which a name leads to a seed.
type Name struct {
	Scope   string `json:"scope"`
	Name    string `json:"name"`
	Seed    ref.ID `json:"seed"`
	Program string `json:"program"`
	// Sealed is the seed's ref, encrypted by the caller.
	Sealed []byte `json:"sealed"`
}

func (n Name) path() string { return n.Scope + "/" + n.Name }

// Publish gives the name to n.Seed under a new lease, and takes it from any
// other seed in the same step. With sameProgram it fails with ErrOtherProgram
// rather than take it from another program.
func (r *Registry) Publish(ctx context.Context, n Name, sameProgram bool) (Claim, error) {
	keys, err := r.keys.name(n)
	if err != nil {
		return Claim{}, err
	}
	value, err := encode(n)
	if err != nil {
		return Claim{}, err
	}
	// The replaced seed's lease is left alone: see Keep.
	var lease clientv3.LeaseID
	err = r.etcd.Do(ctx, r.timing.call, func(ctx context.Context, c *clientv3.Client) error {
		for {
			var guard []clientv3.Cmp
			if sameProgram {
				present, kv, err := r.read(ctx, c, keys.record)
				if err != nil {
					return err
				}
				if kv != nil && present.Program != n.Program {
					return ErrOtherProgram
				}
				guard = append(guard, unchanged(keys.record, kv))
			}
			if err := etcd.Grant(ctx, c, &lease, r.timing.nameTTL); err != nil {
				return err
			}
			began := time.Now()
			reply, err := c.Txn(ctx).If(guard...).Then(
				clientv3.OpPut(keys.record, value, clientv3.WithLease(lease)),
				clientv3.OpDelete(keys.withdrawn), clientv3.OpDelete(keys.givenUp),
			).Commit()
			if err != nil {
				return err
			}
			if reply.Succeeded {
				r.seen.note(keys.record, &n, reply.Header.Revision, began)
				return nil
			}
		}
	})
	if err != nil {
		return Claim{}, fmt.Errorf("publish %s: %w", n.path(), err)
	}
	return Claim{Name: n, Lease: int64(lease)}, nil
}

// Resolve returns the name's present record. While etcd is down it returns the
// last that this node saw, and only the call that finds out has to wait.
func (r *Registry) Resolve(ctx context.Context, scope, name string) (Name, error) {
	asked := Name{Scope: scope, Name: name}
	keys, err := r.keys.name(asked)
	if err != nil {
		return Name{}, err
	}
	var (
		n  Name
		kv *mvccpb.KeyValue
	)
	if r.etcd.Down() {
		err = ErrDown
	} else {
		err = r.etcd.Do(ctx, r.timing.resolve, func(ctx context.Context, c *clientv3.Client) (err error) {
			n, kv, err = r.read(ctx, c, keys.record)
			return err
		})
	}
	switch {
	case errors.Is(err, ErrDown):
		if n, ok := r.seen.last(keys.record); ok {
			return n, nil
		}
		return Name{}, fmt.Errorf("resolve %s: %w; until it is back, use the seed's ref", asked.path(), err)
	case err != nil:
		return Name{}, fmt.Errorf("resolve %s: %w", asked.path(), err)
	case kv == nil:
		return Name{}, fmt.Errorf("%s: %w", asked.path(), ErrNoName)
	}
	return n, nil
}

// read returns a name's record, and notes it for an outage. The KeyValue is nil
// if the name is vacant, and is there even if the record can't be decoded.
func (r *Registry) read(ctx context.Context, c *clientv3.Client, key string) (n Name, _ *mvccpb.KeyValue, _ error) {
	began := time.Now()
	kv, revision, err := get(ctx, c, key)
	if err != nil {
		return Name{}, nil, err
	}
	var usable *Name
	if kv != nil {
		if n, err = decode[Name](kv); err == nil {
			usable = &n
		}
	}
	r.seen.note(key, usable, revision, began)
	return n, kv, err
}

// get is a linearizable read of one key, which gives nil if there is none.
func get(ctx context.Context, c *clientv3.Client, key string) (_ *mvccpb.KeyValue, revision int64, _ error) {
	reply, err := c.Get(ctx, key)
	if err != nil {
		return nil, 0, err
	}
	if len(reply.Kvs) == 0 {
		return nil, reply.Header.Revision, nil
	}
	return reply.Kvs[0], reply.Header.Revision, nil
}

// unchanged holds while the key is as it was read: absent, if kv is nil.
func unchanged(key string, kv *mvccpb.KeyValue) clientv3.Cmp {
	return clientv3.Compare(clientv3.ModRevision(key), "=", kv.GetModRevision())
}
