package cli

import (
	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func pauseCommand() *cli.Command {
	return &cli.Command{
		Name:      "pause",
		Usage:     "suspend all processes in a container",
		ArgsUsage: "ID",
		Action: withID(func(c *cli.Context, root, id string) error {
			if err := warnIfRootless(c); err != nil {
				return err
			}
			ctr, err := container.Load(root, id)
			if err != nil {
				return err
			}
			return ctr.Pause()
		}),
	}
}

// warnIfRootless is for commands that can't do without the container's cgroup.
func warnIfRootless(c *cli.Context) error {
	rootless, err := rootlessCgroups(c)
	if rootless {
		logrus.Warnf("%s %s may fail if you don't have the full access to cgroups", c.App.Name, c.Command.Name)
	}
	return err
}
