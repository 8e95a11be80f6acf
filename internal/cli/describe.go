package cli

import (
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
)

// Describe returns runm's version and its tree of commands, from which the
// manual and the shell completion are generated. runm itself never calls it.
func Describe() (string, *cli.Command) {
	flags := globalFlags()
	for _, flag := range flags {
		// This default would otherwise be that of whoever runs the build.
		if root, ok := flag.(*cli.StringFlag); ok && root.Name == "root" {
			root.Value = systemRoot
		}
	}
	return control.Version, &cli.Command{
		Name:        "runm",
		Usage:       usage,
		Description: description,
		Flags:       append(flags, cli.VersionFlag),
		Subcommands: commands(),
	}
}
