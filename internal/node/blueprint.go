package node

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/control"
)

// blueprint is a bundle from which the daemon makes any number of children.
type blueprint struct {
	dir     string
	spec    *specs.Spec
	options bundle.Options

	encoding sync.Once
	encoded  []byte
}

// newBlueprint takes over spec, and takes out what two children can't share.
func newBlueprint(dir string, spec *specs.Spec, options bundle.Options) *blueprint {
	spec.Process.Terminal = false
	if spec.Linux == nil {
		spec.Linux = new(specs.Linux)
	}
	for i, ns := range spec.Linux.Namespaces {
		if ns.Type != specs.UserNamespace {
			spec.Linux.Namespaces[i].Path = ""
		}
	}
	// Its overlay needs a mount namespace, and its init is PID 1.
	for _, needed := range []specs.LinuxNamespaceType{specs.MountNamespace, specs.PIDNamespace} {
		if !slices.ContainsFunc(spec.Linux.Namespaces, func(ns specs.LinuxNamespace) bool { return ns.Type == needed }) {
			spec.Linux.Namespaces = append(spec.Linux.Namespaces, specs.LinuxNamespace{Type: needed})
		}
	}
	if h := spec.Hooks; h != nil {
		for _, hooks := range []*[]specs.Hook{&h.Prestart, &h.CreateRuntime, &h.Poststop} { //nolint:staticcheck // Docker uses Prestart.
			*hooks = slices.DeleteFunc(*hooks, wiresNetwork)
		}
	}
	return &blueprint{dir: dir, spec: spec, options: options}
}

type savedBlueprint struct {
	Dir     string
	Spec    *specs.Spec
	Options bundle.Options
}

// encode returns the blueprint for the ledger. It takes nil too.
func (b *blueprint) encode() []byte {
	if b == nil {
		return nil
	}
	b.encoding.Do(func() { b.encoded, _ = json.Marshal(savedBlueprint{b.dir, b.spec, b.options}) }) // It came from JSON.
	return b.encoded
}

func decodeBlueprint(encoded []byte) (*blueprint, error) {
	if len(encoded) == 0 {
		return nil, nil
	}
	var saved savedBlueprint
	err := json.Unmarshal(encoded, &saved)
	return &blueprint{dir: saved.Dir, spec: saved.Spec, options: saved.Options}, err
}

// wiresNetwork reports whether a hook is Docker's or nerdctl's own. Run for a
// child, it would hand that the parent's address and ports, or take them down.
func wiresNetwork(hook specs.Hook) bool {
	i := slices.Index(hook.Args, "oci-hook")
	return slices.Contains(hook.Args, "libnetwork-setkey") || i > 0 && hook.Args[i-1] == "internal"
}

// hasRoot reports whether the bundle's root is still there.
func (b *blueprint) hasRoot() bool {
	if b.spec.Root == nil {
		return false
	}
	root := b.spec.Root.Path
	if !filepath.IsAbs(root) {
		root = filepath.Join(b.dir, root)
	}
	_, err := os.Stat(root)
	return !errors.Is(err, os.ErrNotExist)
}

// withForkSocket returns a copy for one child, whose fork socket is in dir. That is
// mounted under /dev, which is no volume, so no mount point stays behind.
func (b *blueprint) withForkSocket(dir string) *blueprint {
	spec := *b.spec
	spec.Mounts = append(slices.Clip(spec.Mounts), specs.Mount{
		Source: dir, Destination: control.ChildSocketDir, Options: []string{"bind", "nosuid", "noexec", "nodev", "ro"},
	})
	return &blueprint{dir: b.dir, spec: &spec, options: b.options}
}

// request describes one child. If the bundle names a cgroup, the child's is a
// sibling of that, under the same limits from above.
func (b *blueprint) request(root, id string) (r child.Request, err error) {
	spec, linux := *b.spec, *b.spec.Linux
	if spec.Linux = &linux; linux.CgroupsPath != "" {
		linux.CgroupsPath += "-" + id
	}
	r = child.Request{Root: root, ID: id, Spec: &spec, Overlay: true}
	if r.Config, err = bundle.Config(b.dir, id, &spec, b.options); err != nil {
		return r, err
	}
	if r.Process, err = bundle.Process(spec.Process); err != nil {
		return r, err
	}
	r.Process.Init = true
	return r, nil
}
