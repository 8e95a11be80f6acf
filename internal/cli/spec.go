package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/opencontainers/runc/libcontainer/specconv"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

func specCommand() *cli.Command {
	return &cli.Command{
		Name:  "spec",
		Usage: "write a config.json to start from",
		Description: `The configuration runs "sh" on a terminal, in the directory "rootfs" beside it.
Edit process.args to run something else.`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "bundle", Aliases: []string{"b"}, Usage: "write it in `DIR`, not the current directory"},
			&cli.BoolFlag{Name: "rootless", Usage: "suit it to a user other than root"},
			&cli.StringFlag{Name: "fork-from", Usage: "suit it to the seed with this `REF` or name"},
			scopeFlag(),
		},
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 0, 0); err != nil {
				return err
			}
			spec := specconv.Example()
			if c.Bool("rootless") {
				specconv.ToRootless(spec)
			}
			if c.IsSet("fork-from") {
				if err := suitToSeed(c, spec); err != nil {
					return err
				}
			}
			return writeSpec(c.String("bundle"), spec)
		},
	}
}

// suitToSeed gives spec the parent's command, directory and user. It takes no
// mount or privilege from a seed.
func suitToSeed(c *cli.Context, spec *specs.Spec) error {
	seed := seedOf(c, c.String("fork-from"))
	info, err := control.Inspect.Once(c.Context, c.String("node"), seed)
	if err != nil {
		return fmt.Errorf("cannot inspect %s: %w", ref.Redact(seed.Word), err)
	}
	p := spec.Process
	p.Terminal, p.Args, p.Cwd = false, info.Parent.Args, info.Parent.Cwd
	p.User = specs.User{UID: info.Parent.UID, GID: info.Parent.GID}
	return nil
}

// writeSpec never overwrites a configuration.
func writeSpec(dir string, spec *specs.Spec) error {
	if dir != "" {
		if err := os.Chdir(dir); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(bundle.ConfigFile, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if errors.Is(err, os.ErrExist) {
		return fmt.Errorf("File %s exists. Remove it first", bundle.ConfigFile) //nolint:staticcheck // runc's text.
	}
	if err != nil {
		return err
	}
	if err := errors.Join(writeIndented(file, spec, "\t"), file.Close()); err != nil {
		_ = os.Remove(bundle.ConfigFile)
		return err
	}
	return nil
}
