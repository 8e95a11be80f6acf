package cli

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
)

func checkCommand() *cli.Command {
	return &cli.Command{
		Name:        "check",
		Usage:       "say what this host supports, and how to get what is missing",
		Description: "Exits with 0 if the host can fork. It starts no daemon.",
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 0, 0); err != nil {
				return err
			}
			return fmt.Errorf("this host cannot fork: %w", execDaemon("--node", control.NodeDir(c.String("node")), "--check"))
		},
	}
}
