// Package annotation reads what an engine's user asks of a fork through a
// container's annotations, and finds where that container's names are valid. It
// imports only procfs and ref.
package annotation

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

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
	if annotations[criContainer] == "" {
		for key := range annotations {
			if kind, _, dotted := strings.Cut(key, "."); dotted && (kind == "fork-from" || kind == "fork-seed" || kind == "fork-auto") {
				return Wish{}, fmt.Errorf("the annotation %s picks a container of a pod, and this is in none of containerd's; give plain %s", key, kind)
			}
		}
	}
	get := func(key string) (string, bool) {
		if value, ok := annotations[key+"."+annotations[criContainer]]; ok {
			return ref.Trim(value), true
		}
		value, ok := annotations[key]
		return ref.Trim(value), ok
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
