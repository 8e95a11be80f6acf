// Package annotation reads what an engine's user asks of a fork through a
// container's annotations, and finds where that container's names are valid. It
// imports only procfs and ref.
package annotation

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/ref"
)

// What containerd's CRI says of a container.
const (
	criType      = "io.kubernetes.cri.container-type"
	criContainer = "io.kubernetes.cri.container-name"
	criNamespace = "io.kubernetes.cri.sandbox-namespace"
)

// Wish is what a container's annotations ask for.
type Wish struct {
	// Forks is set if the container resumes from From, a ref or a name. If
	// Optional is set too, it may start cold instead.
	Forks, Optional bool
	From            string
	// Publish is the name under which it may prepare itself, if any.
	Publish string
}

// Read returns a container's wish. A pod's annotations reach all of its
// containers: a key with a container's name after a dot is for that one alone.
func Read(annotations map[string]string) (Wish, error) {
	if annotations[criType] == "sandbox" {
		return Wish{}, nil
	}
	get := func(key string) (string, bool) {
		if value, ok := annotations[key+"."+annotations[criContainer]]; ok {
			return strings.TrimSpace(value), true
		}
		value, ok := annotations[key]
		return strings.TrimSpace(value), ok
	}
	from, hasFrom := get("fork-from")
	seed, hasSeed := get("fork-seed")
	auto, hasAuto := get("fork-auto")

	w := Wish{Forks: hasFrom, From: from, Publish: seed}
	if hasAuto {
		if hasFrom || hasSeed {
			return Wish{}, errors.New("the annotation fork-auto stands for both fork-from and fork-seed; give it alone")
		}
		w = Wish{Forks: true, Optional: true, From: auto, Publish: auto}
	}
	if hasSeed || hasAuto {
		if err := ref.CheckName(w.Publish); err != nil {
			return Wish{}, fmt.Errorf("the annotations fork-seed and fork-auto take a name: %w", err)
		}
	}
	return w, nil
}

// Scope returns where a container's names are valid, or "" for the default. It
// goes by the bundle's place, which only the engine chooses.
func Scope(bundle string, annotations map[string]string) string {
	namespaceDir := filepath.Dir(bundle)
	if filepath.Base(filepath.Dir(namespaceDir)) != "io.containerd.runtime.v2.task" {
		return ""
	}
	namespace := filepath.Base(namespaceDir)
	if namespace == "k8s.io" {
		return cmp.Or(annotations[criNamespace], namespace)
	}
	return namespace
}

// Program returns a digest of a container's image and command, which holds on
// this machine. The image is the layers of its root, or else the root's path.
func Program(rootfs string, args []string) (string, error) {
	mounts, err := procfs.Self.Mounts()
	if err != nil {
		return "", err
	}
	if rootfs, err = filepath.EvalSymlinks(rootfs); err != nil {
		return "", err
	}
	image := []string{rootfs}
	if i := slices.IndexFunc(mounts, func(m procfs.Mount) bool { return m.Point == rootfs }); i >= 0 {
		image = imageOf(mounts[i])
	}
	return fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q %q", image, args))), nil
}

func imageOf(root procfs.Mount) []string {
	switch {
	case len(root.Lower) == 0:
		return []string{root.Point, fmt.Sprint(root.Device)}
	case len(root.Lower) > 1 && filepath.Base(filepath.Dir(root.Lower[0])) == "l":
		// Docker puts a layer of its own above each container's image.
		return root.Lower[1:]
	}
	return root.Lower
}
