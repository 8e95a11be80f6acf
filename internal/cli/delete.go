package cli

import (
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func deleteCommand() *cli.Command {
	return &cli.Command{
		Name:      "delete",
		Usage:     "delete a stopped container, and free what it holds",
		ArgsUsage: "ID",
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "force", Aliases: []string{"f"}, Usage: "kill the container if it is running"},
		},
		Action: withID(func(c *cli.Context, root, id string) error {
			return container.Delete(root, id, c.Bool("force"))
		}),
	}
}
