package bundle

import (
	"fmt"
	"path/filepath"
	"slices"

	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/specconv"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/ref"
)

// Options are the settings of a container that come from the command line and
// not from its bundle.
type Options struct {
	SystemdCgroup   bool // Make cgroups through systemd.
	NoPivot         bool // Enter the root with chroot, not pivot_root.
	NoNewKeyring    bool // Inherit the caller's session keyring.
	RootlessEUID    bool // The caller is not root in its user namespace.
	RootlessCgroups bool // Carry on when cgroups can't be written.
}

// Config returns libcontainer's configuration for the container id, whose
// bundle is in dir. It leaves spec as it is.
func Config(dir, id string, spec *specs.Spec, opts Options) (*configs.Config, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return nil, err
	}
	config, err := convert(&specconv.CreateOpts{
		CgroupName:       id,
		Spec:             anchor(dir, spec),
		UseSystemdCgroup: opts.SystemdCgroup,
		NoPivotRoot:      opts.NoPivot,
		NoNewKeyring:     opts.NoNewKeyring,
		RootlessEUID:     opts.RootlessEUID,
		RootlessCgroups:  opts.RootlessCgroups,
	})
	if err != nil {
		return nil, err
	}
	// specconv lists the annotations, then the working directory as the bundle.
	config.Labels = append(config.Labels[:len(spec.Annotations)], "bundle="+dir)
	// State and hooks show the labels, and an annotation may hold a ref.
	for i, label := range config.Labels {
		config.Labels[i] = ref.RedactAll(label)
	}
	return config, nil
}

// anchor returns a copy of spec in which the root and the sources of bind
// mounts, which may be relative to the bundle, are absolute.
func anchor(dir string, spec *specs.Spec) *specs.Spec {
	abs := func(path string) string {
		if filepath.IsAbs(path) {
			return path
		}
		return filepath.Join(dir, path)
	}
	anchored := *spec
	if spec.Root != nil {
		root := *spec.Root
		root.Path = abs(root.Path)
		anchored.Root = &root
	}
	anchored.Mounts = slices.Clone(spec.Mounts)
	for i, m := range anchored.Mounts {
		if slices.Contains(m.Options, "bind") || slices.Contains(m.Options, "rbind") {
			anchored.Mounts[i].Source = abs(m.Source)
		}
	}
	return &anchored
}

// convert calls specconv, which insists on a working directory even when it
// has no use for one. If ours was removed, it gets a thread with its own.
func convert(opts *specconv.CreateOpts) (config *configs.Config, err error) {
	if _, err := unix.Getwd(); err == nil {
		return specconv.CreateLibcontainerConfig(opts)
	}
	err = osthread.Run(func() (err error) {
		if err = unix.Unshare(unix.CLONE_FS); err == nil {
			err = unix.Chdir("/")
		}
		if err != nil {
			return fmt.Errorf("leave the removed working directory: %w", err)
		}
		config, err = specconv.CreateLibcontainerConfig(opts)
		return err
	})
	return config, err
}
