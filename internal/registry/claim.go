package registry

import (
	"bytes"
	"context"
	"fmt"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
)

// A Claim is a seed's hold on a name. It is plain data, which every node that
// keeps the seed may have a copy of.
type Claim struct {
	Name
	Lease int64
	// Lost is set once Keep has seen the name replaced or withdrawn. Such a claim
	// never publishes it again.
	Lost bool
}

// Keep renews a claim. It returns the claim to use from now on, even with an
// error, and whether the name is this seed's.
//
// A replaced seed's lease is renewed too. That is how its keepers tell a name
// that was taken and left from one that ran out, which they publish again.
func (r *Registry) Keep(ctx context.Context, claim Claim) (_ Claim, current bool, _ error) {
	keys, err := r.keys.name(claim.Name)
	if err != nil {
		return claim, false, err
	}
	k := keeper{Registry: r, name: keys, claim: claim}
	if k.value, err = encode(claim.Name); err != nil {
		return claim, false, err
	}
	if err := r.etcd.Do(ctx, r.timing.call, k.keep); err != nil {
		return k.claim, false, fmt.Errorf("keep %s: %w", claim.path(), err)
	}
	return k.claim, !k.claim.Lost, nil
}

// A keeper is one call of Keep, over all its tries.
type keeper struct {
	*Registry
	name  nameKeys
	value string
	claim Claim
	spare clientv3.LeaseID // granted to publish again
}

// keep looks again whenever the record has changed under it.
func (k *keeper) keep(ctx context.Context, c *clientv3.Client) error {
	for {
		// Renew first: a name that is vacant after that did not run out.
		alive, err := etcd.Renew(ctx, c, clientv3.LeaseID(k.claim.Lease))
		if err != nil {
			return err
		}
		present, kv, err := k.read(ctx, c, k.name.record)
		if err != nil {
			return err
		}
		switch {
		case kv == nil && !alive && !k.claim.Lost:
			err = k.publishAgain(ctx, c)
		case kv == nil || present.Seed != k.claim.Seed:
			k.claim.Lost = true
			return nil
		case kv.Lease != k.claim.Lease:
			k.claim.Lease = kv.Lease
		case !bytes.Equal(present.Sealed, k.claim.Sealed):
			// One write is enough: keepers that disagree must not spin.
			began := time.Now()
			reply, err := c.Txn(ctx).If(unchanged(k.name.record, kv)).
				Then(clientv3.OpPut(k.name.record, k.value, clientv3.WithIgnoreLease())).Commit()
			if err != nil {
				return err
			}
			if reply.Succeeded {
				k.seen.note(k.name.record, &k.claim.Name, reply.Header.Revision, began)
				k.claim.Lost = false
				return nil
			}
		default:
			k.claim.Lost = false
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func (k *keeper) publishAgain(ctx context.Context, c *clientv3.Client) error {
	if err := etcd.Grant(ctx, c, &k.spare, k.timing.nameTTL); err != nil {
		return err
	}
	reply, err := c.Txn(ctx).
		If(unchanged(k.name.record, nil), unchanged(k.name.withdrawn, nil), unchanged(k.name.givenUp, nil)).
		Then(clientv3.OpPut(k.name.record, k.value, clientv3.WithLease(k.spare))).Commit()
	if err != nil {
		return err
	}
	if reply.Succeeded {
		k.claim.Lease = int64(k.spare)
	}
	// If another keeper of this seed came first, the next look undoes this.
	k.claim.Lost = !reply.Succeeded
	return nil
}

// Withdraw deletes the name if it is still this seed's, and frees the lease.
//
// To the seed's other keepers a freed lease looks like one that ran out, so it
// leaves marks that stop them from publishing again.
func (r *Registry) Withdraw(ctx context.Context, claim Claim) error {
	keys, err := r.keys.name(claim.Name)
	if err != nil {
		return err
	}
	defer r.seen.forget(keys.record, claim.Seed)
	var markLease clientv3.LeaseID
	err = r.etcd.Do(ctx, r.timing.call, func(ctx context.Context, c *clientv3.Client) error {
		if err := etcd.Grant(ctx, c, &markLease, r.timing.withdrawnTTL); err != nil {
			return err
		}
		for {
			present, kv, err := r.read(ctx, c, keys.record)
			if err != nil && kv == nil {
				return err
			}
			ops := []clientv3.Op{clientv3.OpPut(keys.givenUp, mark, clientv3.WithLease(markLease))}
			leases := []clientv3.LeaseID{clientv3.LeaseID(claim.Lease)}
			if kv != nil && err == nil && present.Seed == claim.Seed {
				ops = append(ops, clientv3.OpDelete(keys.record), clientv3.OpPut(keys.withdrawn, mark, clientv3.WithLease(markLease)))
				if kv.Lease != claim.Lease {
					leases = append(leases, clientv3.LeaseID(kv.Lease))
				}
			}
			reply, err := c.Txn(ctx).If(unchanged(keys.record, kv)).Then(ops...).Commit()
			if err != nil {
				return err
			}
			if reply.Succeeded {
				return etcd.Revoke(ctx, c, leases...)
			}
		}
	})
	if err != nil {
		return fmt.Errorf("withdraw %s: %w", claim.path(), err)
	}
	return nil
}
