package cli

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func runCommand() *cli.Command {
	return &cli.Command{
		Name:      "run",
		Usage:     "create and run a container",
		ArgsUsage: "ID",
		Description: `Creates a container from a bundle and starts it. Unless it is detached, passes
signals to it, deletes it when it exits, and exits with its status.`,
		Flags: append(createFlags(),
			detachFlag(),
			&cli.BoolFlag{Name: "keep", Usage: "leave the container's state and cgroup when it exits"},
			&cli.BoolFlag{Name: "no-subreaper", Usage: "don't adopt and reap the container's orphans"},
		),
		Action: withID(func(c *cli.Context, root, id string) error {
			status, err := run(c, root, id)
			if err != nil {
				return fmt.Errorf("%s run failed: %w", c.App.Name, err)
			}
			return exitStatus(status)
		}),
	}
}

func run(c *cli.Context, root, id string) (int, error) {
	opts, err := createOptions(c, root, id)
	if err != nil {
		return 0, err
	}
	opts.Node = c.String("node")
	opts.Keep = c.Bool("keep")
	opts.NoSubreaper = c.Bool("no-subreaper")
	return container.Run(opts)
}
