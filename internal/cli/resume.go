package cli

import (
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func resumeCommand() *cli.Command {
	return &cli.Command{
		Name:      "resume",
		Usage:     "resume the processes of a paused container",
		ArgsUsage: "ID",
		Action: withID(func(c *cli.Context, root, id string) error {
			if err := warnIfRootless(c); err != nil {
				return err
			}
			ctr, err := container.Load(root, id)
			if err != nil {
				return err
			}
			return ctr.Resume()
		}),
	}
}
