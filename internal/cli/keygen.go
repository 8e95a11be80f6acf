package cli

import (
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/ref"
)

func keygenCommand() *cli.Command {
	return &cli.Command{
		Name:        "keygen",
		Usage:       "write a new cluster key",
		ArgsUsage:   "FILE",
		Description: "Nodes whose daemons have the same key trust each other. FILE must not exist.",
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 1, 1); err != nil {
				return err
			}
			return ref.NewClusterKey().Save(c.Args().First())
		},
	}
}
