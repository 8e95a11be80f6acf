package bundle

import (
	"encoding/binary"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/opencontainers/runc/libcontainer/specconv"

	"github.com/runm-project/runm/internal/testbed/cost"
)

// What loads is turned into libcontainer's terms or refused, and can be recalled.
func FuzzLoad(f *testing.F) {
	example, err := json.Marshal(specconv.Example())
	if err != nil {
		f.Fatal(err)
	}
	for _, text := range []string{string(example), minimal, inUTF16(binary.BigEndian, minimal), "null", "{\n,"} {
		f.Add([]byte(text))
	}
	dir, state := f.TempDir(), f.TempDir()
	f.Fuzz(func(t *testing.T, text []byte) {
		if err := os.WriteFile(filepath.Join(dir, ConfigFile), text, 0o600); err != nil {
			t.Fatal(err)
		}
		cost.AtMost(t, 1000*len(text), func() { _, _ = Load(dir) })
		spec, err := Load(dir)
		if err != nil {
			return
		}
		want, _ := json.Marshal(spec)
		_, _ = Process(spec.Process)
		if config, err := Config(dir, "id", spec, Options{}); err == nil && !filepath.IsAbs(config.Rootfs) {
			t.Errorf("the root is %q", config.Rootfs)
		}
		if err := Remember(state, spec); err != nil {
			t.Fatal(err)
		}
		recalled, err := Recall(state, dir)
		if got, _ := json.Marshal(recalled); string(got) != string(want) {
			t.Errorf("%s came back as %s, %v", want, got, err)
		}
	})
}
