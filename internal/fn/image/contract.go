package image

import (
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/libmitosis"
)

// A function listens at ListenerFile in ListenerDir. That is a tmpfs, and not a
// volume as under Fn, so that each child of one bundle has a socket of its own.
const (
	ListenerDir  = "/tmp/iofs"
	ListenerFile = "lsnr.sock"
)

// adapt gives a configuration what Fn promises a function.
func adapt(spec *specs.Spec, f call.Function) {
	spec.Root.Readonly, spec.Process.Terminal = true, false
	spec.Process.Env = override(spec.Process.Env, slices.Concat(f.Env, []string{
		"FN_FORMAT=http-stream",
		"FN_LISTENER=unix:" + path.Join(ListenerDir, ListenerFile),
		// Children have their parent's environment, so the parent is told, though it has none.
		"RUNM_FORK_SOCKET=" + libmitosis.ForkSocketPath,
	}))
	maps.DeleteFunc(spec.Annotations, func(key, _ string) bool { return strings.HasPrefix(key, "fork-") })

	if !slices.ContainsFunc(spec.Mounts, func(m specs.Mount) bool { return path.Clean(m.Destination) == "/tmp" }) {
		spec.Mounts = slices.Insert(spec.Mounts, 0, tmpfs("/tmp"))
	}
	spec.Mounts = append(spec.Mounts, tmpfs(ListenerDir))

	linux := made(&spec.Linux)
	linux.CgroupsPath = "" // Each container needs its own.
	made(&made(&linux.Resources).Memory).Limit, linux.Resources.Memory.Swap = new(f.Memory<<20), nil
	for _, needed := range []specs.LinuxNamespaceType{specs.MountNamespace, specs.PIDNamespace} {
		if !slices.ContainsFunc(linux.Namespaces, func(ns specs.LinuxNamespace) bool { return ns.Type == needed }) {
			linux.Namespaces = append(linux.Namespaces, specs.LinuxNamespace{Type: needed})
		}
	}
}

func tmpfs(at string) specs.Mount {
	return specs.Mount{Destination: at, Type: "tmpfs", Source: "tmpfs", Options: []string{"nosuid", "nodev", "mode=1777"}}
}

// made returns an optional section, and makes it if it is missing.
func made[T any](section **T) *T {
	if *section == nil {
		*section = new(T)
	}
	return *section
}

// override adds variables to env, each in place of any of its name.
func override(env, with []string) []string {
	for _, variable := range with {
		name, _, _ := strings.Cut(variable, "=")
		env = append(slices.DeleteFunc(env, func(old string) bool { return strings.HasPrefix(old, name+"=") }), variable)
	}
	return env
}
