package lineage

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

// model follows the kernel's rules for ids, sessions, groups and orphans.
type model struct {
	processes map[int]Kin
	adopting  map[int]bool
}

func newModel() *model { return &model{map[int]Kin{1: Init}, make(map[int]bool)} }

func (m *model) any(match func(Kin) bool) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(m.processes)), match)
}

func (m *model) exit(id int) {
	reaper := m.processes[id].Parent
	for reaper != 1 && !m.adopting[reaper] {
		reaper = m.processes[reaper].Parent
	}
	delete(m.processes, id)
	for _, k := range m.processes {
		if k.Parent == id {
			k.Parent = reaper
			m.processes[k.ID] = k
		}
	}
}

func (m *model) take(s Step) (allowed bool) {
	who, alive := m.processes[s.Who]
	if !alive {
		return false
	}
	switch s.Do {
	case Fork, ForkStandIn:
		if m.any(func(k Kin) bool { return k.ID == s.Whom || k.Group == s.Whom || k.Session == s.Whom }) {
			return false
		}
		m.processes[s.Whom] = Kin{s.Whom, s.Who, who.Group, who.Session}
	case EndStandIn:
		if m.processes[s.Whom].Parent != s.Who {
			return false
		}
		m.exit(s.Whom)
	case NewSession:
		if m.any(func(k Kin) bool { return k.Group == s.Who }) {
			return false
		}
		who.Group, who.Session = s.Who, s.Who
	case JoinGroup:
		if who.Session == s.Who || s.Whom != s.Who && !m.any(func(k Kin) bool { return k.Group == s.Whom && k.Session == who.Session }) {
			return false
		}
		who.Group = s.Whom
	default:
		m.adopting[s.Who] = s.Do == StartAdopting
	}
	m.processes[s.Who] = who
	return true
}

// tree lists the processes in the order of their ids, which is that of their births.
func (m *model) tree() []Kin {
	return slices.SortedFunc(maps.Values(m.processes), func(a, b Kin) int { return a.ID - b.ID })
}

func rebuild(tree []Kin) error {
	steps, err := Plan(tree)
	if err != nil {
		return err
	}
	m := newModel()
	for _, s := range steps {
		if !m.take(s) {
			return fmt.Errorf("the kernel would refuse %v in %v", s, steps)
		}
	}
	if got := m.tree(); !slices.Equal(got, tree) {
		return fmt.Errorf("%v makes %v", steps, got)
	}
	return nil
}

func TestCommonTreesAreRebuilt(t *testing.T) {
	for name, rest := range map[string][]Kin{
		"one process":             nil,
		"workers":                 {{2, 1, 1, 1}, {3, 1, 1, 1}},
		"a job without its first": {{3, 1, 2, 1}, {4, 1, 2, 1}},
		"a daemon":                {{3, 1, 2, 2}, {4, 3, 2, 2}},
		"forked before setsid":    {{2, 1, 2, 2}, {3, 2, 1, 1}, {4, 2, 2, 2}},
		"a leader's orphan":       {{2, 1, 2, 2}, {4, 1, 2, 2}},
		"a subreaper's daemon":    {{2, 1, 1, 1}, {4, 2, 3, 3}},
		"a founder that has left": {{2, 1, 1, 1}, {3, 2, 2, 1}},
	} {
		if err := rebuild(append([]Kin{Init}, rest...)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAnyHistoryIsRebuiltOrRefused(t *testing.T) {
	const histories = 5000
	refused := 0
	for seed := range uint64(histories) {
		r, m := rand.New(rand.NewPCG(seed, 0)), newModel()
		for id := 2; id < 40; id++ {
			tree := m.tree()
			who, other := tree[r.IntN(len(tree))], tree[r.IntN(len(tree))]
			switch n := r.IntN(20); {
			case n < 9:
				m.take(Step{who.ID, Fork, id})
			case n < 12:
				m.take(Step{who.ID, NewSession, 0})
			case n < 14:
				m.take(Step{who.ID, JoinGroup, who.ID})
			case n < 15:
				m.take(Step{who.ID, JoinGroup, other.Group})
			case n < 16:
				m.take(Step{who.ID, StartAdopting, 0})
			case who.ID != 1:
				m.exit(who.ID)
			}
		}
		var refusal *Error
		if err := rebuild(m.tree()); errors.As(err, &refusal) {
			refused++
		} else if err != nil {
			t.Fatalf("seed %d, %v: %v", seed, m.tree(), err)
		}
	}
	if refused > histories/50 {
		t.Errorf("%d of %d trees are refused", refused, histories)
	}
}

func TestImpossibleTreesAreRefused(t *testing.T) {
	for name, tree := range map[string][]Kin{
		"empty":           nil,
		"no init":         {{2, 0, 2, 2}},
		"its own parent":  {Init, {2, 2, 1, 1}},
		"twice":           {Init, {2, 1, 1, 1}, {2, 1, 1, 1}},
		"a foreign group": {Init, {2, 1, 2, 2}, {3, 1, 2, 1}},
		"no leader":       {Init, {2, 1, 1, 1}, {3, 1, 2, 2}},
	} {
		if steps, err := Plan(tree); err == nil {
			t.Errorf("%s: got %v", name, steps)
		}
	}
}
