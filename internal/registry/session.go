package registry

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
	"github.com/runm-project/runm/internal/ref"
)

// batchSize is well under the 128 operations that etcd allows a transaction.
const batchSize = 64

// A session is the member's lease, and what has been written under it.
type session struct {
	keys keys
	ttl  time.Duration
	log  *slog.Logger

	node    ref.ID
	lease   clientv3.LeaseID
	renewAt time.Time
	former  []clientv3.LeaseID // this node's earlier leases, yet to be revoked

	// Nil stands for a record that may be in any state.
	member   *Member
	holdings map[ref.ID]*Holding
}

// step renews the lease if that is due, and writes one batch of changes. It
// reports whether they were the last.
func (s *session) step(ctx context.Context, c *clientv3.Client, m Member, holdings map[ref.ID]Holding) (done bool, err error) {
	if s.node != m.ID || !time.Now().Before(s.renewAt) {
		if err := s.refresh(ctx, c, m.ID); err != nil {
			return false, err
		}
	}
	if done, err = s.write(ctx, c, m, holdings); err != nil {
		s.renewAt = time.Time{}
		if errors.Is(err, rpctypes.ErrLeaseNotFound) {
			s.member = nil
			return false, nil
		}
		return false, err
	}
	if !done {
		return false, nil
	}
	// Revoke last, so that what a restarted daemon still holds is never unlisted.
	if err := etcd.Revoke(ctx, c, s.former...); err != nil {
		return false, err
	}
	s.former = nil
	return true, nil
}

// refresh leaves the session with a live lease, and finds out whether the
// member's record is still under it.
func (s *session) refresh(ctx context.Context, c *clientv3.Client, node ref.ID) error {
	began := time.Now()
	alive, err := etcd.Renew(ctx, c, s.lease)
	if err != nil {
		return err
	}
	if s.lease != clientv3.NoLease && (!alive || s.node != node) {
		s.log.Warn("this node's lease in etcd has ended; registering again")
		s.former, s.lease = append(s.former, s.lease), clientv3.NoLease
	}
	if s.lease == clientv3.NoLease {
		s.node, s.member, s.holdings = node, nil, map[ref.ID]*Holding{}
	}
	if err := etcd.Grant(ctx, c, &s.lease, s.ttl); err != nil {
		return err
	}
	kv, _, err := get(ctx, c, s.keys.member(node))
	if err != nil {
		return err
	}
	if lease := clientv3.LeaseID(kv.GetLease()); lease != s.lease {
		s.member = nil
		for seed := range s.holdings {
			s.holdings[seed] = nil
		}
		if !slices.Contains(s.former, lease) {
			s.former = append(s.former, lease)
		}
	}
	s.renewAt = began.Add(s.ttl / 4)
	return nil
}

func (s *session) write(ctx context.Context, c *clientv3.Client, m Member, holdings map[ref.ID]Holding) (done bool, _ error) {
	var ops []clientv3.Op
	if s.member == nil || *s.member != m {
		value, err := encode(m)
		if err != nil {
			return false, err
		}
		ops, s.member = append(ops, clientv3.OpPut(s.keys.member(m.ID), value, clientv3.WithLease(s.lease))), nil
	}
	changed := s.changes(holdings)
	batch := changed[:min(len(changed), batchSize)]
	for _, seed := range batch {
		s.holdings[seed] = nil
		h, held := holdings[seed]
		if !held {
			ops = append(ops, clientv3.OpDelete(s.keys.holding(seed, m.ID)))
			continue
		}
		h.Node = m.ID
		value, err := encode(h)
		if err != nil {
			return false, err
		}
		ops = append(ops, clientv3.OpPut(s.keys.holding(seed, m.ID), value, clientv3.WithLease(s.lease)))
	}
	if len(ops) == 0 {
		return true, nil
	}
	if _, err := c.Txn(ctx).Then(ops...).Commit(); err != nil {
		return false, err
	}
	s.member = &m
	for _, seed := range batch {
		if h, held := holdings[seed]; held {
			s.holdings[seed] = &h
		} else {
			delete(s.holdings, seed)
		}
	}
	return len(batch) == len(changed), nil
}

// changes returns the seeds whose records differ from those wanted.
func (s *session) changes(wanted map[ref.ID]Holding) (seeds []ref.ID) {
	for seed := range s.holdings {
		if _, held := wanted[seed]; !held {
			seeds = append(seeds, seed)
		}
	}
	for seed, h := range wanted {
		if written := s.holdings[seed]; written == nil || *written != h {
			seeds = append(seeds, seed)
		}
	}
	return seeds
}
