package node

import (
	"testing"
	"time"

	"github.com/runm-project/runm/internal/ref"
)

// Both have found the name vacant before their prepares.
func TestSecondProgramToChooseANameDoesNotGetIt(t *testing.T) {
	n, as := &node{ctx: t.Context()}, name{"default", "web"}
	for i, c := range []struct {
		program   string
		own, gets bool
	}{{"a", true, true}, {"b", true, false}, {"a", true, true}, {"b", false, true}} {
		s := n.newSeed(ref.Ref{ID: ref.NewID()})
		s.begin(time.Hour, 0)
		s.program = c.program
		n.seeds.add(s)
		err := n.seeds.label(s, as, c.own)
		if _, named, _ := n.seeds.named(as); c.gets != (named == s) || c.gets != (err == nil) {
			t.Errorf("seed %d: the name is that of %s (%v)", i, named.program, err)
		}
	}
}
