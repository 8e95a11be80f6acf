package cli

import (
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func startCommand() *cli.Command {
	return &cli.Command{
		Name:      "start",
		Usage:     "run the process of a created container",
		ArgsUsage: "ID",
		Action: withID(func(_ *cli.Context, root, id string) error {
			return container.Start(root, id)
		}),
	}
}
