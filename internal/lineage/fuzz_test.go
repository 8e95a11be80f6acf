package lineage

import (
	"errors"
	"slices"
	"testing"
)

// A tree comes from another node, so no history need have led to it. Each process is
// three bytes: its parent, its group and its session.
func FuzzPlan(f *testing.F) {
	f.Add([]byte{1, 1, 1, 2, 3, 3, 1, 3, 3})
	f.Add([]byte{1, 9, 9, 2, 8, 9, 1, 2, 9})
	f.Fuzz(func(t *testing.T, data []byte) {
		const ids = 16
		tree := []Kin{Init}
		for kin := range slices.Chunk(data[:min(len(data)/3, ids)*3], 3) {
			tree = append(tree, Kin{ID: len(tree) + 1, Parent: int(kin[0] % ids), Group: int(kin[1] % ids), Session: int(kin[2] % ids)})
		}
		if err := rebuild(tree); err != nil && !errors.As(err, new(*Error)) {
			t.Errorf("%v: %v", tree, err)
		}
	})
}
