package seal

import (
	"bytes"
	"errors"
	"testing"

	"github.com/runm-project/runm/internal/ref"
)

func TestUnsealThroughARotation(t *testing.T) {
	k := ref.NewClusterKey()
	sealed := Seal(k, []byte("secret"), "web")
	for _, c := range []struct {
		step    ref.Step
		plain   string
		byFirst bool
		err     error
	}{{ref.Add, "secret", true, nil}, {ref.Promote, "secret", false, nil}, {ref.Retire, "", false, ref.ErrForeign}} {
		next, err := k.After(c.step)
		if err != nil {
			t.Fatal(err)
		}
		k.Replace(next)
		if plain, byFirst, err := Unseal(k, sealed, "web"); string(plain) != c.plain || byFirst != c.byFirst || !errors.Is(err, c.err) {
			t.Errorf("after %s: got %q, %t, %v", c.step, plain, byFirst, err)
		}
	}
}

func TestUnsealRefusesAnyChange(t *testing.T) {
	k := ref.NewClusterKey()
	sealed := Seal(k, []byte("secret"), "web")
	if bytes.Contains(sealed, []byte("secret")) || bytes.Equal(sealed, Seal(k, []byte("secret"), "web")) {
		t.Error("the value shows through")
	}
	refused := func(sealed []byte, context string) {
		if _, _, err := Unseal(k, sealed, context); !errors.Is(err, ref.ErrForeign) {
			t.Errorf("%x for %s: got %v", sealed, context, err)
		}
	}
	refused(sealed, "db")
	for i := range sealed {
		flipped := bytes.Clone(sealed)
		flipped[i] ^= 1
		refused(flipped, "web")
		refused(sealed[:i], "web")
	}
}
