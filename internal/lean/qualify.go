package lean

import (
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// Qualifies returns nil if Build knows all that a bundle asks for, and else the
// first thing that it doesn't. The lists are of what is known, so a field that
// the specification or libcontainer gains later disqualifies.
func Qualifies(spec *specs.Spec, config *configs.Config) error {
	for _, err := range []error{knownSpec(spec), knownConfig(config), knownNamespaces(config), knownPaths(config)} {
		if err != nil {
			return err
		}
	}
	for _, m := range config.Mounts {
		if err := knownMount(config, m); err != nil {
			return fmt.Errorf("the mount at %s: %w", m.Destination, err)
		}
	}
	return nil
}

// knownSpec leaves out resources and seccomp profiles, which libcontainer's own
// code applies in both ways.
func knownSpec(spec *specs.Spec) error {
	if spec.Process == nil || spec.Linux == nil {
		return errors.New("the bundle has no process, or no linux section")
	}
	errs := []error{
		only(spec, "Version", "Process", "Root", "Hostname", "Domainname", "Mounts", "Hooks", "Annotations", "Linux"),
		only(spec.Process, "Terminal", "ConsoleSize", "User", "Args", "Env", "Cwd", "Capabilities", "Rlimits",
			"NoNewPrivileges", "ApparmorProfile", "OOMScoreAdj", "ExecCPUAffinity"),
		only(spec.Process.User, "UID", "GID", "Umask", "AdditionalGids", "Username"),
		only(spec.Process.Capabilities, "Bounding", "Effective", "Inheritable", "Permitted", "Ambient"),
		only(spec.Process.Rlimits, "Type", "Hard", "Soft"),
		only(spec.Root, "Path", "Readonly"),
		only(spec.Mounts, "Destination", "Type", "Source", "Options"),
		only(spec.Hooks, "Prestart", "CreateRuntime", "CreateContainer", "StartContainer", "Poststart", "Poststop"),
		only(spec.Linux, "Sysctl", "Resources", "CgroupsPath", "Namespaces", "Devices", "Seccomp",
			"RootfsPropagation", "MaskedPaths", "ReadonlyPaths"),
		only(spec.Linux.Namespaces, "Type", "Path"),
		only(spec.Linux.Devices, "Path", "Type", "Major", "Minor", "FileMode", "UID", "GID"),
	}
	if spec.Hooks != nil {
		errs = append(errs, only(slices.Concat(spec.Hooks.CreateContainer, spec.Hooks.StartContainer), "Path", "Args", "Env", "Timeout"))
	}
	return errors.Join(errs...)
}

func knownConfig(config *configs.Config) error {
	if slices.ContainsFunc(config.Networks, func(n *configs.Network) bool { return n.Type != "loopback" }) {
		return errors.New("it has a network interface other than loopback")
	}
	return errors.Join(
		only(config, "Rootfs", "Umask", "Readonlyfs", "RootPropagation", "Mounts", "Devices", "Hostname", "Domainname",
			"Namespaces", "Capabilities", "Networks", "Cgroups", "Rlimits", "OomScoreAdj", "MaskPaths", "ReadonlyPaths",
			"Sysctl", "Seccomp", "NoNewPrivileges", "Hooks", "Version", "Labels", "NoNewKeyring", "ExecCPUAffinity"),
		only(config.Cgroups, "Name", "Parent", "Path", "ScopePrefix", "Resources", "Systemd", "SystemdProps", "OwnerUID"),
		only(config.Mounts, "Source", "Destination", "Device", "Flags", "ClearedFlags", "PropagationFlags", "Data", "RecAttr"),
	)
}

func knownNamespaces(config *configs.Config) error {
	for _, ns := range config.Namespaces {
		switch ns.Type {
		case configs.NEWNET, configs.NEWIPC, configs.NEWUTS:
		case configs.NEWNS, configs.NEWPID, configs.NEWCGROUP:
			if ns.Path != "" {
				return fmt.Errorf("it joins a %s namespace", configs.NsName(ns.Type))
			}
		default:
			return fmt.Errorf("it has a %s namespace", configs.NsName(ns.Type))
		}
	}
	if !config.Namespaces.Contains(configs.NEWNS) || !config.Namespaces.Contains(configs.NEWPID) {
		return errors.New("it lacks a mount or a pid namespace")
	}
	return nil
}

func knownPaths(config *configs.Config) error {
	if config.Rootfs == "/" {
		return errors.New("its root is the machine's")
	}
	for _, path := range slices.Concat(config.MaskPaths, config.ReadonlyPaths) {
		if personal(path) {
			return fmt.Errorf("it restricts %s, which depends on who looks", path)
		}
	}
	return nil
}

func knownMount(config *configs.Config, m *configs.Mount) error {
	dest := clean(m.Destination)
	switch {
	case !slices.Contains([]string{"bind", "cgroup", "devpts", "mqueue", "proc", "sysfs", "tmpfs"}, m.Device):
		return fmt.Errorf("its type is %q", m.Device)
	case m.IsBind() != (m.Device == "bind"), m.Flags&(unix.MS_REMOUNT|unix.MS_MOVE) != 0:
		return errors.New("its options don't suit a new mount of its type")
	case m.IsBind() && personal(m.Source):
		return fmt.Errorf("its source, %s, depends on who looks", m.Source)
	case within(dest, "/proc") && (dest != "/proc" || m.Device != "proc"):
		return errors.New("it covers part of /proc")
	case within(dest, config.Rootfs):
		return errors.New("its destination starts with the root's own path")
	}
	return nil
}

// personal reports whether a path leads through /proc/self. In a cold start
// that is the container's init, and in Build it would be runm.
func personal(path string) bool {
	return slices.ContainsFunc([]string{
		"/proc/self", "/proc/thread-self", "/proc/net", "/proc/mounts", "/dev/fd", "/dev/stdin", "/dev/stdout", "/dev/stderr",
	}, func(dir string) bool { return within(clean(path), dir) })
}

func clean(path string) string { return filepath.Clean("/" + path) }

// within reports whether the clean path is dir or beneath it.
func within(path, dir string) bool {
	rest, ok := strings.CutPrefix(path, dir)
	return ok && (rest == "" || rest[0] == '/')
}

// only returns an error if v, which is a struct, a pointer to one or a slice of
// either, has a field set that isn't known.
func only(v any, known ...string) error { return onlyValue(reflect.ValueOf(v), known) }

func onlyValue(v reflect.Value, known []string) error {
	switch v = reflect.Indirect(v); v.Kind() {
	case reflect.Slice:
		for i := range v.Len() {
			if err := onlyValue(v.Index(i), known); err != nil {
				return err
			}
		}
	case reflect.Struct:
		for i := range v.NumField() {
			field := v.Field(i)
			if field.IsZero() || (field.Kind() == reflect.Slice || field.Kind() == reflect.Map) && field.Len() == 0 {
				continue
			}
			if name := v.Type().Field(i).Name; !slices.Contains(known, name) {
				return fmt.Errorf("it sets %s.%s", v.Type().Name(), name)
			}
		}
	default: // a nil pointer
	}
	return nil
}
