package image

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/textfile"
)

// readBundle returns the configuration in dir, with paths that hold anywhere.
func readBundle(dir string) (*specs.Spec, error) {
	data, err := readTrusted(filepath.Join(dir, configFile))
	if err != nil {
		return nil, err
	}
	spec := new(specs.Spec)
	if err := json.Unmarshal(data, spec); err != nil {
		return nil, fmt.Errorf("its %s is not an OCI configuration: %w", configFile, err)
	}
	if spec.Process == nil || spec.Root == nil {
		return nil, fmt.Errorf("its %s needs a process and a root; `runm spec` writes one", configFile)
	}
	anchor := func(path *string) {
		if !filepath.IsAbs(*path) {
			*path = filepath.Join(dir, *path)
		}
	}
	anchor(&spec.Root.Path)
	for i, m := range spec.Mounts {
		if m.Type == "bind" || slices.Contains(m.Options, "bind") || slices.Contains(m.Options, "rbind") {
			anchor(&spec.Mounts[i].Source)
		}
	}
	return spec, nil
}

// readTrusted reads a file of root's. A bundle can ask for any privilege, and any
// user of the machine can reach a gateway that has no token.
func readTrusted(path string) ([]byte, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%s does not exist; put the bundle there, on every node", path)
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Sys().(*syscall.Stat_t).Uid != 0 || info.Mode()&0o002 != 0 {
		return nil, fmt.Errorf("%s must be a file of root's that others can't write; chown and chmod it", path)
	}
	return textfile.ReadFrom(file, textfile.MaxConfig)
}
