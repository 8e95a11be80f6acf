package registry

import (
	"errors"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/testbed"
)

func TestLosingTheLeader(t *testing.T) {
	for name, lose := range map[string]func() error{"killed": secure.KillLeader, "frozen": secure.FreezeLeader} {
		t.Run(name, func(t *testing.T) {
			r := join(t, secure)
			r.Announce(Member{ID: ref.NewID()})
			old := publish(t, r, web("a"))
			check(t, lose())
			defer func() { check(t, secure.Start()) }()
			next := publish(t, r, web("a"))
			keep(t, r, old, false)
			keep(t, r, next, true)
			check(t, resolves(r, next.Name))
			awaitUp(t, r)
		})
	}
}

func TestDownAndBack(t *testing.T) {
	r := join(t, secure)
	r.Announce(Member{ID: ref.NewID()})
	claim := publish(t, r, web("a"))
	awaitUp(t, r)

	check(t, secure.Stop())
	defer func() { check(t, secure.Start()) }()
	check(t, resolves(r, claim.Name))
	began := time.Now()
	check(t, resolves(r, claim.Name))
	if _, err := r.Resolve(t.Context(), "default", "unseen"); !errors.Is(err, ErrDown) || r.Up() {
		t.Errorf("got %v, and up is %v", err, r.Up())
	}
	if waited := time.Since(began); waited > r.timing.resolve/2 {
		t.Errorf("later calls waited for %v", waited)
	}
	hasty := testTiming()
	hasty.open = 200 * time.Millisecond
	late := openWith(t, configFor(t, secure), hasty)
	late.Announce(Member{ID: ref.NewID()})
	late.Hold(Holding{Seed: claim.Seed})

	check(t, secure.Start())
	awaitUp(t, r)
	awaitUp(t, late)
	awaitListed(t, r, 2, 1)
	keep(t, r, claim, true)
	next := publish(t, late, web("a"))
	check(t, testbed.Await(func() error { return resolves(r, next.Name) }))
}
