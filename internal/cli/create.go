package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/userns"
	"github.com/opencontainers/cgroups/systemd"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/annotation"
	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/container"
	"github.com/runm-project/runm/internal/control"
)

func createCommand() *cli.Command {
	return &cli.Command{
		Name:      "create",
		Usage:     "create a container",
		ArgsUsage: "ID",
		Description: `Sets up a container from a bundle, and leaves its process waiting for "start".
ID names the container, and must be unique under --root.`,
		Flags: createFlags(),
		Action: withID(func(c *cli.Context, root, id string) error {
			opts, err := createOptions(c, root, id)
			if err == nil {
				err = container.Create(opts)
			}
			if err != nil {
				return fmt.Errorf("%s create failed: %w", c.App.Name, err)
			}
			return nil
		}),
	}
}

// createFlags are the flags of both create and run.
func createFlags() []cli.Flag {
	return append([]cli.Flag{
		&cli.StringFlag{Name: "bundle", Aliases: []string{"b"}, Usage: "use the bundle in `DIR`, not the current directory"},
		&cli.StringFlag{Name: "fork-from", Usage: "resume the process from the seed with this `REF` or name"},
		forkModeFlag(),
		scopeFlag(),
		&cli.BoolFlag{Name: "no-pivot", Usage: "enter the root without pivot_root, which fails on a ramdisk; less secure"},
		&cli.BoolFlag{Name: "no-new-keyring", Usage: "inherit the caller's session keyring"},
	}, attachmentFlags()...)
}

// createOptions reads createFlags and the bundle.
func createOptions(c *cli.Context, root, id string) (opts container.Options, err error) {
	opts = container.Options{Root: root, ID: id}
	if opts.Attachment, err = attachment(c); err != nil {
		return opts, err
	}
	eager, err := isEager(c)
	if err != nil {
		return opts, err
	}
	if c.IsSet("fork-from") {
		opts.Fork = container.OpenSeed(c.String("node"), seedOf(c, c.String("fork-from")), eager)
	}
	if opts.Bundle, opts.Spec, err = enterBundle(c); err != nil {
		return opts, err
	}
	if err := grantWish(c, &opts, eager); err != nil {
		return opts, err
	}
	if c.IsSet("fork-mode") && opts.Fork == nil {
		return opts, errors.New("--fork-mode needs --fork-from")
	}
	opts.Config, err = bundleOptions(c)
	return opts, err
}

// enterBundle moves to the bundle's directory, where hooks expect to run, and reads it.
func enterBundle(c *cli.Context) (dir string, spec *specs.Spec, err error) {
	if dir = c.String("bundle"); dir != "" {
		if err := os.Chdir(dir); err != nil {
			return "", nil, err
		}
	}
	if spec, err = bundle.Load("."); err != nil {
		return "", nil, err
	}
	dir, err = os.Getwd()
	return dir, spec, err
}

// grantWish acts on the bundle's annotations. --fork-from goes before them.
func grantWish(c *cli.Context, opts *container.Options, eager bool) error {
	wish, err := annotation.Read(opts.Spec.Annotations)
	if err != nil {
		return err
	}
	scope := cmp.Or(c.String("scope"), annotation.Scope(opts.Bundle, opts.Spec.Annotations))
	if wish.Forks && opts.Fork == nil {
		opts.Fork = container.OpenSeed(c.String("node"), control.Seed{Word: wish.From, Scope: scope, Here: wish.Optional}, eager)
		opts.Fork.Optional = wish.Optional
	}
	if wish.Publish != "" {
		opts.Publish = &container.Publish{Node: c.String("node"), Name: wish.Publish, Scope: scope, Optional: wish.Optional}
	}
	return nil
}

func bundleOptions(c *cli.Context) (bundle.Options, error) {
	rootless, err := rootlessCgroups(c)
	return bundle.Options{
		SystemdCgroup:   c.Bool("systemd-cgroup"),
		NoPivot:         c.Bool("no-pivot"),
		NoNewKeyring:    c.Bool("no-new-keyring"),
		RootlessEUID:    os.Geteuid() != 0,
		RootlessCgroups: rootless,
	}, err
}

// rootlessCgroups reports whether we may lack the right to make cgroups.
func rootlessCgroups(c *cli.Context) (bool, error) {
	switch setting := c.String("rootless"); {
	case setting != "" && !strings.EqualFold(setting, "auto"):
		return strconv.ParseBool(setting)
	case os.Geteuid() != 0:
		return true, nil
	case !userns.RunningInUserNS():
		return false, nil
	case c.Bool("systemd-cgroup"):
		// The namespace may hold a whole system, whose systemd is root's.
		owner, err := systemd.DetectUID()
		return err == nil && owner != 0, nil
	}
	return true, nil
}

// attachmentFlags are the flags of every command that starts a process.
func attachmentFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "console-socket", Usage: "send the master of the process's terminal to the Unix socket at `PATH`"},
		&cli.StringFlag{Name: "pidfd-socket", Usage: "send a pidfd of the process to the Unix socket at `PATH`"},
		&cli.StringFlag{Name: "pid-file", Usage: "write the process's id to `FILE`"},
		&cli.IntFlag{Name: "preserve-fds", Usage: "pass `N` more descriptors to the process, after stdio and $LISTEN_FDS"},
	}
}

func detachFlag() cli.Flag {
	return &cli.BoolFlag{Name: "detach", Aliases: []string{"d"}, Usage: "return once the process has started"}
}

func attachment(c *cli.Context) (a container.Attachment, err error) {
	a = container.Attachment{
		Detach:        c.Bool("detach"),
		ConsoleSocket: c.String("console-socket"),
		PidfdSocket:   c.String("pidfd-socket"),
		PreserveFDs:   c.Int("preserve-fds"),
	}
	if path := c.String("pid-file"); path != "" {
		a.PidFile, err = filepath.Abs(path)
	}
	return a, err
}
