package testbed

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// Python is the distribution's interpreter, which sees its NumPy.
const Python = "/usr/bin/python3"

// A Bundle is an OCI bundle that needs no image: its root is nearly empty, and
// borrows the host's /usr.
type Bundle struct {
	Dir  string
	Spec *specs.Spec // Change it through Edit.
}

// NewBundle makes a bundle that runs args, with the directory app, if not
// empty, at /app. Only /tmp and /dev are writable.
func NewBundle(app string, args ...string) (*Bundle, error) {
	if err := requireInside(); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(Scratch(), "bundle-")
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		return nil, err
	}
	b := &Bundle{Dir: dir, Spec: baseSpec(args)}
	if err := furnishRoot(b.Root()); err != nil {
		return nil, err
	}
	if app != "" {
		if app, err = filepath.Abs(app); err != nil {
			return nil, err
		}
		b.Spec.Mounts = append(b.Spec.Mounts, ReadOnlyBind(app, "/app"))
	}
	return b, b.Edit()
}

// NewPythonBundle makes a bundle that runs a script, which it holds a copy of.
func NewPythonBundle(script []byte, args ...string) (*Bundle, error) {
	b, err := NewBundle("", append([]string{Python, "/app/main.py"}, args...)...)
	if err != nil {
		return nil, err
	}
	return b, os.WriteFile(filepath.Join(b.Root(), "app", "main.py"), script, 0o644)
}

// Root returns the bundle's root file system.
func (b *Bundle) Root() string { return filepath.Join(b.Dir, "rootfs") }

// Edit applies the edits to the spec, and writes config.json.
func (b *Bundle) Edit(edits ...func(*specs.Spec)) error {
	for _, edit := range edits {
		edit(b.Spec)
	}
	data, err := json.MarshalIndent(b.Spec, "", "\t")
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(b.Dir, "config.json"), data, 0o644)
}

// ReadOnlyBind returns a mount that shows the host's source at destination.
func ReadOnlyBind(source, destination string) specs.Mount {
	return specs.Mount{Destination: destination, Type: "bind", Source: source, Options: []string{"rbind", "ro"}}
}

func furnishRoot(root string) error {
	for _, dir := range []string{"app", "dev", "etc/alternatives", "proc", "root", "run", "sys", "tmp", "usr"} {
		if err := os.MkdirAll(filepath.Join(root, dir), 0o755); err != nil {
			return err
		}
	}
	for _, name := range []string{"bin", "lib", "lib64", "sbin"} {
		if err := os.Symlink("usr/"+name, filepath.Join(root, name)); err != nil {
			return err
		}
	}
	for name, text := range map[string]string{
		"passwd": "root:x:0:0::/root:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n",
		"group":  "root:x:0:\nnogroup:x:65534:\n",
	} {
		if err := os.WriteFile(filepath.Join(root, "etc", name), []byte(text), 0o644); err != nil {
			return err
		}
	}
	return nil
}

func baseSpec(args []string) *specs.Spec {
	return &specs.Spec{
		Version:  specs.Version,
		Root:     &specs.Root{Path: "rootfs", Readonly: true},
		Hostname: "testbed",
		Process: &specs.Process{
			Args:            args,
			Env:             []string{"PATH=/app:/usr/sbin:/usr/bin", "LANG=C.UTF-8", "PYTHONDONTWRITEBYTECODE=1"},
			Cwd:             "/",
			Capabilities:    capabilities("CAP_AUDIT_WRITE", "CAP_KILL", "CAP_NET_BIND_SERVICE"),
			Rlimits:         []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: 1024, Hard: 1024}},
			NoNewPrivileges: true,
		},
		Mounts: baseMounts(),
		Linux: &specs.Linux{
			Namespaces: []specs.LinuxNamespace{
				{Type: specs.PIDNamespace},
				{Type: specs.NetworkNamespace},
				{Type: specs.IPCNamespace},
				{Type: specs.UTSNamespace},
				{Type: specs.MountNamespace},
			},
			Resources: &specs.LinuxResources{Devices: []specs.LinuxDeviceCgroup{{Allow: false, Access: "rwm"}}},
		},
	}
}

// ForCRIU leaves a container in its node's network. CRIU 4.1 can't dump a network
// namespace on a kernel that has no UDP-Lite.
func ForCRIU(s *specs.Spec) {
	s.Linux.Namespaces = slices.DeleteFunc(s.Linux.Namespaces, func(ns specs.LinuxNamespace) bool { return ns.Type == specs.NetworkNamespace })
}

func baseMounts() []specs.Mount {
	virtual := func(fstype, destination string, options ...string) specs.Mount {
		return specs.Mount{Destination: destination, Type: fstype, Source: fstype, Options: append(options, "nosuid")}
	}
	mounts := []specs.Mount{
		virtual("proc", "/proc", "nodev", "noexec"),
		virtual("tmpfs", "/dev", "strictatime", "mode=755", "size=65536k"),
		virtual("devpts", "/dev/pts", "noexec", "newinstance", "ptmxmode=0666", "mode=0620", "gid=5"),
		virtual("tmpfs", "/dev/shm", "nodev", "noexec", "mode=1777", "size=65536k"),
		virtual("mqueue", "/dev/mqueue", "nodev", "noexec"),
		virtual("sysfs", "/sys", "nodev", "noexec", "ro"),
		virtual("tmpfs", "/tmp", "nodev", "mode=1777"),
		ReadOnlyBind("/usr", "/usr"),
	}
	// On Debian, NumPy finds BLAS and LAPACK through these links.
	const alternatives = "/etc/alternatives"
	if _, err := os.Stat(alternatives); err == nil {
		mounts = append(mounts, ReadOnlyBind(alternatives, alternatives))
	}
	return mounts
}

func capabilities(names ...string) *specs.LinuxCapabilities {
	clone := func() []string { return append([]string(nil), names...) }
	return &specs.LinuxCapabilities{Bounding: clone(), Effective: clone(), Permitted: clone()}
}
