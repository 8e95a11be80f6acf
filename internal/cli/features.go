package cli

import (
	"fmt"

	"github.com/opencontainers/runc/libcontainer/capabilities"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/seccomp"
	"github.com/opencontainers/runc/libcontainer/specconv"
	runcfeatures "github.com/opencontainers/runc/types/features"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/opencontainers/runtime-spec/specs-go/features"
	"github.com/urfave/cli/v2"
)

// runcVersion is the release of runc whose behaviour runm has.
const runcVersion = "1.5.3"

func featuresCommand() *cli.Command {
	return &cli.Command{
		Name:        "features",
		Usage:       "print what this build supports, as JSON",
		Description: "The format is the OCI runtime specification's. The host may support less.",
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 0, 0); err != nil {
				return err
			}
			if err := writeIndented(c.App.Writer, supported(), "    "); err != nil {
				return err
			}
			_, err := fmt.Fprintln(c.App.Writer)
			return err
		},
	}
}

func supported() features.Features {
	yes := new(true)
	f := features.Features{
		OCIVersionMin: "1.0.0",
		OCIVersionMax: specs.Version,
		Hooks:         configs.KnownHookNames(),
		MountOptions:  specconv.KnownMountOptions(),
		Linux: &features.Linux{
			Namespaces:      specconv.KnownNamespaces(),
			Capabilities:    capabilities.KnownCapabilities(),
			Cgroup:          &features.Cgroup{V1: yes, V2: yes, Systemd: yes, SystemdUser: yes, Rdma: yes},
			Apparmor:        &features.Apparmor{Enabled: yes},
			Selinux:         &features.Selinux{Enabled: yes},
			IntelRdt:        &features.IntelRdt{Enabled: yes, Schemata: yes, Monitoring: yes},
			MemoryPolicy:    &features.MemoryPolicy{Modes: specconv.KnownMemoryPolicyModes(), Flags: specconv.KnownMemoryPolicyFlags()},
			MountExtensions: &features.MountExtensions{IDMap: &features.IDMap{Enabled: yes}},
			NetDevices:      &features.NetDevices{Enabled: yes},
		},
		Annotations: map[string]string{
			runcfeatures.AnnotationRuncVersion:           runcVersion,
			runcfeatures.AnnotationRuncCommit:            commit(),
			runcfeatures.AnnotationRuncCheckpointEnabled: "true",
		},
		// A name that ends in a dot is a prefix.
		PotentiallyUnsafeConfigAnnotations: []string{
			"bundle", "org.systemd.property.", "org.criu.config",
			"fork-from", "fork-from.", "fork-seed", "fork-seed.", "fork-auto", "fork-auto.",
		},
	}
	if seccomp.Enabled {
		f.Annotations[runcfeatures.AnnotationLibseccompVersion] = libseccompVersion()
		f.Linux.Seccomp = &features.Seccomp{
			Enabled:        yes,
			Actions:        seccomp.KnownActions(),
			Operators:      seccomp.KnownOperators(),
			Archs:          seccomp.KnownArchs(),
			KnownFlags:     seccomp.KnownFlags(),
			SupportedFlags: seccomp.SupportedFlags(),
		}
	}
	return f
}
