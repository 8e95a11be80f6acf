package registry

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/testbed"
)

func TestReplacingIsAtomic(t *testing.T) {
	r := join(t, plain)
	claims := make([]Claim, 8)
	publish(t, r, web("a"))
	var all sync.WaitGroup
	for i := range claims {
		all.Go(func() {
			var err error
			if claims[i], err = r.Publish(t.Context(), web("a"), i%2 == 0); err != nil {
				t.Error(err)
			}
			if n, err := r.Resolve(t.Context(), "default", "web"); err != nil || string(n.Sealed) != string(n.Seed[:]) {
				t.Errorf("resolved to %v, %v", n, err)
			}
		})
	}
	all.Wait()
	winner, err := r.Resolve(t.Context(), "default", "web")
	check(t, err)
	for _, claim := range claims {
		keep(t, r, claim, claim.Seed == winner.Seed)
	}
}

func TestOneProgramWinsAVacantName(t *testing.T) {
	r := join(t, plain)
	var (
		all  sync.WaitGroup
		wins atomic.Int32
	)
	for i := range 8 {
		all.Go(func() {
			if _, err := r.Publish(t.Context(), web(fmt.Sprint(i)), true); err == nil {
				wins.Add(1)
			} else if !errors.Is(err, ErrOtherProgram) {
				t.Error(err)
			}
		})
	}
	all.Wait()
	if wins.Load() != 1 {
		t.Fatalf("%d programs won", wins.Load())
	}
}

func TestKeepRewritesSealed(t *testing.T) {
	r := join(t, plain)
	data, err := cbor.Marshal(publish(t, r, web("a")))
	check(t, err)
	var claim Claim
	check(t, cbor.Unmarshal(data, &claim))
	claim.Sealed = []byte("under the new key")
	if kept := keep(t, r, keep(t, r, claim, true), true); kept.Lease != claim.Lease {
		t.Error("the lease changed")
	}
	check(t, resolves(r, claim.Name))
}

func TestAReplacedNameStaysLost(t *testing.T) {
	r := join(t, plain)
	old, next := publish(t, r, web("a")), publish(t, r, web("a"))
	lost := keep(t, r, old, false)
	check(t, resolves(r, next.Name))

	endLease(t, r, next.Lease)
	keep(t, r, old, false)
	endLease(t, r, old.Lease)
	keep(t, r, lost, false)
	wantVacant(t, r)
}

func TestAWithdrawnNameStaysAway(t *testing.T) {
	r := join(t, plain)
	first, second, last := publish(t, r, web("a")), publish(t, r, web("a")), publish(t, r, web("a"))
	check(t, r.Withdraw(t.Context(), first))
	check(t, resolves(r, last.Name))
	check(t, r.Withdraw(t.Context(), last))
	endLease(t, r, second.Lease)
	for _, claim := range []Claim{first, second, last} {
		keep(t, r, claim, false)
	}
	wantVacant(t, r)

	again := publish(t, r, last.Name)
	endLease(t, r, again.Lease)
	keep(t, r, first, false)
	keep(t, r, again, true)
}

func TestANameThatRanOutComesBack(t *testing.T) {
	t.Parallel()
	short := testTiming()
	short.nameTTL = time.Second
	c := configFor(t, plain)
	r := openWith(t, c, testTiming())
	claim := publish(t, openWith(t, c, short), web("a"))
	check(t, testbed.Await(func() error {
		if !errors.Is(resolves(r, claim.Name), ErrNoName) {
			return errors.New("the name is still there")
		}
		return nil
	}))
	origin, replica := keep(t, r, claim, true), keep(t, r, claim, true)
	if origin.Lease == claim.Lease || replica.Lease != origin.Lease {
		t.Errorf("lease %x became %x and %x", claim.Lease, origin.Lease, replica.Lease)
	}
	check(t, r.Withdraw(t.Context(), claim))
	wantVacant(t, r)
}

func TestRecordVersions(t *testing.T) {
	r := join(t, plain)
	claim := publish(t, r, web("a"))
	key := r.keys.root + "names/default/web"
	value := string(raw(t, r, clientv3.OpGet(key)).Get().Kvs[0].Value)
	fields, ok := strings.CutPrefix(value, `{"v":1,`)
	if !ok {
		t.Fatalf("the record is %s", value)
	}
	raw(t, r, clientv3.OpPut(key, `{"v":1,"novel":[1],`+fields))
	check(t, resolves(r, claim.Name))

	raw(t, r, clientv3.OpPut(key, `{"v":2,"seed":7}`))
	if err := resolves(r, claim.Name); err == nil || !strings.Contains(err.Error(), "default/web has version 2") {
		t.Errorf("got %v", err)
	}
	raw(t, r, clientv3.OpPut(r.keys.members()+"a", `{"v":2}`))
	raw(t, r, clientv3.OpPut(r.keys.members()+"b", `{"v":1}`))
	raw(t, r, clientv3.OpPut(r.keys.holdings()+"c", `junk`))
	awaitListed(t, r, 1, 0)
}

func TestNamesAreChecked(t *testing.T) {
	r := join(t, plain)
	for _, n := range []Name{{Scope: "a/b", Name: "c"}, {Scope: "a", Name: ".."}, {Name: "a"}} {
		if _, err := r.Publish(t.Context(), n, false); err == nil {
			t.Errorf("published %v", n)
		}
	}
}

func TestCacheKeepsTheNewest(t *testing.T) {
	var c nameCache
	old, next, began := web("a"), web("a"), time.Now()
	c.note("k", &next, 9, began)
	c.note("k", &old, 8, began)
	if n, _ := c.last("k"); n.Seed != next.Seed {
		t.Error("a late answer replaced a newer one")
	}
	for i := range cachedNames {
		c.note(fmt.Sprint(i), &old, 1, began)
	}
	if len(c.entries) != cachedNames {
		t.Errorf("it has %d names", len(c.entries))
	}
}
