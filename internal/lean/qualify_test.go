package lean

import (
	"strings"
	"testing"

	"github.com/opencontainers/runc/libcontainer/specconv"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

func TestQualifies(t *testing.T) {
	mount := func(dest, kind, source string, options ...string) func(*specs.Spec) {
		return func(s *specs.Spec) {
			s.Mounts = append(s.Mounts, specs.Mount{Destination: dest, Type: kind, Source: source, Options: options})
		}
	}
	namespace := func(ns specs.LinuxNamespace) func(*specs.Spec) {
		return func(s *specs.Spec) {
			s.Linux.Namespaces = []specs.LinuxNamespace{{Type: "pid"}, {Type: "mount"}, ns}
		}
	}
	for _, c := range []struct {
		name string
		edit func(*specs.Spec, *specconv.CreateOpts)
		why  string // empty if it qualifies
	}{
		{"runc spec", func(*specs.Spec, *specconv.CreateOpts) {}, ""},
		{"docker", inSpec(testbed.LikeDocker), ""},
		{"systemd", func(s *specs.Spec, o *specconv.CreateOpts) {
			o.UseSystemdCgroup, s.Linux.CgroupsPath = true, "a.slice:b:c"
		}, ""},
		{"empty lists", inSpec(func(s *specs.Spec) { s.Linux.UIDMappings = []specs.LinuxIDMapping{} }), ""},
		{"network by path", inSpec(namespace(specs.LinuxNamespace{Type: "network", Path: "/run/netns/a"})), ""},
		{"cgroup by path", inSpec(namespace(specs.LinuxNamespace{Type: "cgroup", Path: "/a"})), "joins a cgroup"},
		{"time", inSpec(namespace(specs.LinuxNamespace{Type: "time"})), "time namespace"},
		{"rootless", func(_ *specs.Spec, o *specconv.CreateOpts) { o.RootlessEUID = true }, "RootlessEUID"},
		{"no pivot", func(_ *specs.Spec, o *specconv.CreateOpts) { o.NoPivotRoot = true }, "NoPivotRoot"},
		{"apparmor", inSpec(func(s *specs.Spec) { s.Process.ApparmorProfile = "a" }), ""},
		{"selinux", inSpec(func(s *specs.Spec) { s.Linux.MountLabel = "a" }), "Linux.MountLabel"},
		{"another platform", inSpec(func(s *specs.Spec) { s.VM = &specs.VM{} }), "Spec.VM"},
		{"id-mapped", inSpec(mount("/a", "bind", "/a", "bind", "idmap")), "Mount.IDMapping"},
		{"copy up", inSpec(mount("/a", "tmpfs", "tmpfs", "tmpcopyup")), "Mount.Extensions"},
		{"nfs", inSpec(mount("/a", "nfs", "a:/")), `"nfs"`},
		{"lxcfs", inSpec(mount("/proc/meminfo", "bind", "/a", "bind")), "part of /proc"},
		{"source through self", inSpec(mount("/a", "bind", "/proc/self/ns/net", "bind")), "who looks"},
		{"mask through self", inSpec(func(s *specs.Spec) { s.Linux.MaskedPaths = []string{"/proc/net/arp"} }), "who looks"},
	} {
		opts := specconv.CreateOpts{CgroupName: "a", Spec: specconv.Example()}
		c.edit(opts.Spec, &opts)
		config, err := specconv.CreateLibcontainerConfig(&opts)
		if err != nil {
			t.Fatalf("%s: %v", c.name, err)
		}
		err = Qualifies(opts.Spec, config)
		if (err == nil) != (c.why == "") || err != nil && !strings.Contains(err.Error(), c.why) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.why)
		}
	}
}

func inSpec(edit func(*specs.Spec)) func(*specs.Spec, *specconv.CreateOpts) {
	return func(s *specs.Spec, _ *specconv.CreateOpts) { edit(s) }
}
