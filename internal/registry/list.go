package registry

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/ref"
)

const (
	pageSize   = 500
	maxSkipped = 1024
)

// A Member is a node of the cluster.
type Member struct {
	ID   ref.ID `json:"id"`
	Name string `json:"name"`
	// Addr is empty if the node does not listen.
	Addr     string    `json:"addr,omitempty"`
	Engine   string    `json:"engine"`
	Version  string    `json:"version"`
	Draining bool      `json:"draining,omitempty"`
	Since    time.Time `json:"since,omitzero"`
}

// A Holding is what one node has of one seed.
type Holding struct {
	Seed ref.ID `json:"seed"`
	Node ref.ID `json:"node"`
	Addr string `json:"addr,omitempty"`
	// Role is origin, replica or cache.
	Role        string    `json:"role"`
	Whole       bool      `json:"whole,omitempty"`
	Name        string    `json:"name,omitempty"`
	Scope       string    `json:"scope,omitempty"`
	Parent      string    `json:"parent,omitempty"`
	Status      string    `json:"status,omitempty"`
	MemoryBytes uint64    `json:"memoryBytes"`
	StoreBytes  uint64    `json:"storeBytes"`
	Children    int       `json:"children"`
	Expires     time.Time `json:"expires,omitzero"`
}

// Members returns the cluster's nodes, sorted by name.
func (r *Registry) Members(ctx context.Context) ([]Member, error) {
	members, err := list[Member](ctx, r, r.keys.members())
	slices.SortStableFunc(members, func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
	return members, err
}

// Holders returns the holdings of one seed.
func (r *Registry) Holders(ctx context.Context, seed ref.ID) ([]Holding, error) {
	return list[Holding](ctx, r, r.keys.holders(seed))
}

// Holdings returns the whole cluster's holdings, sorted by seed.
func (r *Registry) Holdings(ctx context.Context) ([]Holding, error) {
	return list[Holding](ctx, r, r.keys.holdings())
}

// list reads the records under a prefix, a page at a time, at one revision.
func list[T Member | Holding](ctx context.Context, r *Registry, prefix string) ([]T, error) {
	var (
		records  []T
		revision int64
	)
	from, end := prefix, clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix))
	for {
		var page *clientv3.GetResponse
		err := r.etcd.Do(ctx, r.timing.call, func(ctx context.Context, c *clientv3.Client) (err error) {
			page, err = c.Get(ctx, from, end, clientv3.WithLimit(pageSize), clientv3.WithRev(revision))
			return err
		})
		if errors.Is(err, rpctypes.ErrCompacted) {
			records, revision, from = nil, 0, prefix
			continue
		} else if err != nil {
			return nil, err
		}
		for _, kv := range page.Kvs {
			if record, err := decode[T](kv); err == nil {
				records = append(records, record)
			} else if r.skipped.first(string(kv.Key)) {
				r.log.Warn("skipping a record", "error", err)
			}
		}
		if !page.More {
			return records, nil
		}
		from, revision = string(page.Kvs[len(page.Kvs)-1].Key)+"\x00", cmp.Or(revision, page.Header.Revision)
	}
}

// A skipLog keeps each listing from logging the same keys again.
type skipLog struct {
	mu   sync.Mutex
	keys map[string]bool
}

func (s *skipLog) first(key string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys[key] {
		return false
	}
	if s.keys == nil || len(s.keys) >= maxSkipped {
		s.keys = map[string]bool{}
	}
	s.keys[key] = true
	return true
}
