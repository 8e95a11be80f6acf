package cli

import (
	"github.com/opencontainers/runc/libcontainer"
	"github.com/urfave/cli/v2"
)

func resumeCommand() *cli.Command {
	return &cli.Command{
		Name:      "resume",
		Usage:     "resume the processes of a paused container",
		ArgsUsage: "ID",
		Action:    freezerAction((*libcontainer.Container).Resume),
	}
}
