package bundle

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// Remember keeps the configuration that a container was made from in its state
// directory, since its bundle may be edited or removed while it runs.
func Remember(stateDir string, spec *specs.Spec) error {
	data, err := json.Marshal(linuxSpec{Spec: *spec})
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(stateDir, ConfigFile), data, 0o600)
}

// Recall returns what Remember kept. For a container that runc made, it reads
// the bundle.
func Recall(stateDir, bundleDir string) (*specs.Spec, error) {
	if _, err := os.Stat(filepath.Join(stateDir, ConfigFile)); errors.Is(err, os.ErrNotExist) {
		return Load(bundleDir)
	}
	return Load(stateDir)
}
