package registry

import (
	"fmt"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/testbed"
)

func TestMembersComeAndGo(t *testing.T) {
	c := configFor(t, plain)
	a, b := openWith(t, c, testTiming()), openWith(t, c, testTiming())
	member := Member{ID: ref.ID{1}, Name: "b", Since: time.Now().UTC()}
	b.Announce(member)
	a.Announce(Member{ID: ref.ID{2}, Name: "a"})
	for range pageSize + 1 {
		b.Hold(Holding{Seed: ref.NewID()})
	}
	awaitListed(t, a, 2, pageSize+1)

	member.Draining = true
	b.Announce(member)
	check(t, testbed.Await(func() error {
		if members, err := a.Members(t.Context()); len(members) != 2 || members[1] != member {
			return fmt.Errorf("got %v, %w", members, err)
		}
		return nil
	}))
	b.Close()
	if members, err := a.Members(t.Context()); len(members) != 1 || b.Up() {
		t.Errorf("after Close: %v, %v", members, err)
	}
	awaitListed(t, a, 1, 0)
}

func TestOnlyChangesAreWritten(t *testing.T) {
	r := openWith(t, configFor(t, plain), usualTiming)
	node, h, other := ref.NewID(), Holding{Seed: ref.NewID(), Role: "origin", Expires: time.Now()}, ref.NewID()
	r.Hold(h)
	r.Announce(Member{ID: node})
	awaitListed(t, r, 1, 1)
	r.Hold(h)
	r.Hold(Holding{Seed: other})
	awaitListed(t, r, 1, 2)
	r.Drop(other)
	awaitListed(t, r, 1, 1)
	for _, kv := range raw(t, r, clientv3.OpGet(r.keys.root, clientv3.WithPrefix())).Get().Kvs {
		if kv.Version != 1 {
			t.Errorf("%s was written %d times", kv.Key, kv.Version)
		}
	}
	if got, err := r.Holders(t.Context(), h.Seed); len(got) != 1 || got[0].Node != node || !got[0].Expires.Equal(h.Expires) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestALostLeaseIsReplaced(t *testing.T) {
	t.Parallel()
	r, node := join(t, plain), ref.NewID()
	r.Announce(Member{ID: node})
	r.Hold(Holding{Seed: ref.NewID()})
	awaitListed(t, r, 1, 1)
	endLease(t, r, raw(t, r, clientv3.OpGet(r.keys.member(node))).Get().Kvs[0].Lease)
	awaitListed(t, r, 1, 1)
	raw(t, r, clientv3.OpDelete(r.keys.root, clientv3.WithPrefix()))
	awaitListed(t, r, 1, 1)
}

func TestARestartReplacesTheRecords(t *testing.T) {
	t.Parallel()
	long := testTiming()
	long.memberTTL = time.Hour
	c, member, kept := configFor(t, plain), Member{ID: ref.NewID()}, Holding{Seed: ref.NewID()}
	before, after, other := openWith(t, c, long), openWith(t, c, testTiming()), openWith(t, c, long)
	before.Announce(member)
	before.Hold(kept)
	before.Hold(Holding{Seed: ref.NewID()})
	awaitListed(t, other, 1, 2)
	before.Abandon()
	awaitListed(t, other, 1, 2)

	after.Hold(kept)
	after.Announce(member)
	awaitListed(t, other, 1, 1)
	after.Abandon()
	awaitListed(t, other, 0, 0)
}
