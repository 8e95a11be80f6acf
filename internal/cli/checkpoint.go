package cli

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
	"github.com/runm-project/runm/internal/control"
)

func checkpointCommand() *cli.Command {
	return &cli.Command{
		Name:      "checkpoint",
		Usage:     "make a seed of a running container",
		ArgsUsage: "ID",
		Description: `With --remote-prepare, freezes the container's state as a seed and prints its
ref, which is a secret. The container runs on, and the seed outlives it.`,
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "remote-prepare", Usage: "make a seed that children can be forked from"},
			&cli.StringFlag{Name: "name", Usage: "give the seed a `NAME` on this node"},
			scopeFlag(),
			ttlFlag(),
			&cli.BoolFlag{Name: "leave-running", Usage: "keep the container; with --remote-prepare, the default"},
		},
		Action: withID(func(c *cli.Context, root, id string) error {
			if !c.Bool("remote-prepare") {
				return errors.New("checkpoints through CRIU are not supported; add --remote-prepare to make a seed")
			}
			if err := prepare(c, root, id); err != nil {
				return fmt.Errorf("cannot prepare %s: %w", id, err)
			}
			return nil
		}),
	}
}

func prepare(c *cli.Context, root, id string) error {
	ttl, err := ttlOf(c)
	if err != nil {
		return err
	}
	// A mistyped id must not start a daemon.
	if _, err := container.Load(root, id); err != nil {
		return err
	}
	end := c.IsSet("leave-running") && !c.Bool("leave-running")
	reply, err := control.Prepare.Once(c.Context, c.String("node"), control.PrepareRequest{
		Container: control.Container{Root: root, ID: id},
		Name:      c.String("name"), Scope: c.String("scope"), TTL: ttl, Drain: end,
	})
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintln(c.App.Writer, reply.Ref); err != nil || !end {
		return err
	}
	return container.Delete(root, id, true)
}
