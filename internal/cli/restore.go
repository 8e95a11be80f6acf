package cli

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/annotation"
	"github.com/runm-project/runm/internal/container"
)

func restoreCommand() *cli.Command {
	return &cli.Command{
		Name:      "restore",
		Usage:     "restore a container from a checkpoint",
		ArgsUsage: "ID",
		Description: `Is like "run", but CRIU restores the container's processes from what
"checkpoint" saved. To start a container from a seed, see "fork".`,
		Flags: append(criuFlags(),
			&cli.StringFlag{Name: "bundle", Aliases: []string{"b"}, Usage: "use the bundle in `DIR`, not the current directory"},
			&cli.StringFlag{Name: "console-socket", Usage: "send the master of the process's terminal to the Unix socket at `PATH`"},
			&cli.StringFlag{Name: "pid-file", Usage: "write the process's id to `FILE`"},
			detachFlag(),
			&cli.BoolFlag{Name: "no-subreaper", Usage: "don't adopt and reap the container's orphans"},
			&cli.BoolFlag{Name: "no-pivot", Usage: "enter the root without pivot_root, which fails on a ramdisk; less secure"},
			&cli.StringFlag{Name: "lsm-profile", Usage: "replace the saved AppArmor or SELinux profile with `TYPE:LABEL`"},
			&cli.StringFlag{Name: "lsm-mount-context", Usage: "replace the saved SELinux context of mounts with `CONTEXT`"},
		),
		Action: withID(func(c *cli.Context, root, id string) error {
			opts, err := restoreOptions(c, root, id)
			if err != nil {
				return err
			}
			status, err := container.Run(opts)
			if err != nil {
				return err
			}
			return exitStatus(status)
		}),
	}
}

// restoreOptions moves to the bundle's directory. As under runc, a relative
// --image-path or --work-path starts there, but the default one doesn't.
func restoreOptions(c *cli.Context, root, id string) (opts container.Options, err error) {
	opts = container.Options{Root: root, ID: id, NoSubreaper: c.Bool("no-subreaper")}
	if opts.Attachment, err = attachment(c); err != nil {
		return opts, err
	}
	if opts.Restore, err = criuOptions(c); err != nil {
		return opts, err
	}
	opts.Restore.LsmProfile = c.String("lsm-profile")
	opts.Restore.LsmMountContext = c.String("lsm-mount-context")
	if opts.Bundle, opts.Spec, err = enterBundle(c); err != nil {
		return opts, err
	}
	if err := refuseWish(opts.Spec.Annotations); err != nil {
		return opts, err
	}
	opts.Config, err = bundleOptions(c)
	return opts, err
}

// refuseWish fails for each of runm's annotations. A restored process has the
// environment and the mounts of its image, so it can't be given a fork socket.
func refuseWish(annotations map[string]string) error {
	switch wish, err := annotation.Read(annotations); {
	case err != nil:
		return err
	case wish.Publish != "":
		return fmt.Errorf("cannot restore a container that is annotated fork-seed or fork-auto: its checkpoint is a seed, not CRIU's image; "+
			"run it with fork-from=%s, or remove the annotation", wish.Publish)
	case wish.Forks:
		return errors.New("cannot restore a container that is annotated fork-from: run it, or remove the annotation")
	}
	return nil
}
