package node

import (
	"testing"

	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/stored"
)

func TestStoredRecordsOpen(t *testing.T) {
	stored.KeepRecord[savedNode, bool](t, "node")
	stored.KeepRecord[savedSeed, savedLife](t, seedKind)
	stored.KeepRecord[savedChild, phase](t, "child")
	stored.KeepRecord[savedForkSocket, struct{}](t, "fork-socket")
	stored.KeepRecord[control.Container, struct{}](t, buildKind)

	if phases := [...]phase{created, starting, started}; phases != [...]phase{0, 1, 2} {
		t.Errorf("the phases are %d, and a released runm's are not", phases)
	}
	// A seed's record has the text of its end.
	if ends := [...]string{ref.ErrReclaimed.Error(), ref.ErrExpired.Error()}; ends != [...]string{"seed was reclaimed", "seed has expired"} {
		t.Errorf("a seed's ends are %q, and a released runm's are not", ends)
	}
}

// A blueprint has the version of the record that holds it.
func TestStoredBlueprintOpens(t *testing.T) {
	b, err := decodeBlueprint(stored.Read(t, "blueprint.json"))
	if err != nil {
		t.Fatal(err)
	}
	if b.dir != "/srv/web" || b.spec.Process.Args[0] != "sh" || b.options != stored.Full[bundle.Options]() {
		t.Errorf("it was read as %+v", b)
	}
}
