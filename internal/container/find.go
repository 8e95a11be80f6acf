package container

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/opencontainers/runc/libcontainer"
)

// engineRoots match the roots that Docker and containerd give their runtimes.
var engineRoots = []string{"/run/docker/runtime-*/*", "/run/containerd/runc/*"}

// Find returns the root and the id of the container that a user means: the one
// with that id under root, or else an engine's, whose id may be cut short. A
// user who has chosen the root means an engine's only by an id that looks it.
func Find(root string, chosen bool, id string) (_, _ string, err error) {
	const shortID = 12
	ofEngine := !chosen || len(id) >= shortID && strings.Trim(id, "0123456789abcdef") == ""
	if _, err := Load(root, id); !errors.Is(err, libcontainer.ErrNotExist) || !ofEngine {
		return root, id, err
	}
	var exact, longer []string
	for _, pattern := range engineRoots {
		dirs, _ := filepath.Glob(pattern + "/*") // The patterns are valid.
		for _, dir := range dirs {
			switch _, err := os.Stat(filepath.Join(dir, "state.json")); {
			case err != nil:
			case filepath.Base(dir) == id:
				exact = append(exact, dir)
			case strings.HasPrefix(filepath.Base(dir), id):
				longer = append(longer, dir)
			}
		}
	}
	if len(exact) == 0 {
		exact = longer
	}
	switch len(exact) {
	case 0:
		return "", "", libcontainer.ErrNotExist
	case 1:
		return filepath.Dir(exact[0]), filepath.Base(exact[0]), nil
	}
	return "", "", fmt.Errorf("%d containers match, such as %s and %s; give more of the id, or --root", len(exact), exact[0], exact[1])
}
