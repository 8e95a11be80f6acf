package cli

import (
	"github.com/opencontainers/runc/libcontainer"
	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func pauseCommand() *cli.Command {
	return &cli.Command{
		Name:      "pause",
		Usage:     "suspend all processes in a container",
		ArgsUsage: "ID",
		Action:    freezerAction((*libcontainer.Container).Pause),
	}
}

// freezerAction is the action of both pause and resume.
func freezerAction(change func(*libcontainer.Container) error) cli.ActionFunc {
	return withID(func(c *cli.Context, root, id string) error {
		if err := warnIfRootless(c); err != nil {
			return err
		}
		ctr, err := container.Load(root, id)
		if err != nil {
			return err
		}
		return change(ctr)
	})
}

// warnIfRootless is for commands that can't do without the container's cgroup.
func warnIfRootless(c *cli.Context) error {
	rootless, err := rootlessCgroups(c)
	if rootless {
		logrus.Warnf("%s %s may fail if you don't have the full access to cgroups", c.App.Name, c.Command.Name)
	}
	return err
}
