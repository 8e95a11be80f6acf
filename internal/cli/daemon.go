package cli

import (
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/daemonflag"
)

func daemonCommand() *cli.Command {
	var settings []cli.Flag
	for _, f := range daemonflag.All() {
		settings = append(settings, &cli.StringFlag{Name: f.Name, Usage: f.Usage, DefaultText: f.Default})
	}
	return &cli.Command{
		Name:  "daemon",
		Usage: "run the node's daemon in the foreground",
		Description: `One machine needs none of this: a command that needs the daemon starts it.
To fork across machines, run it on each with --listen and one --key-file.

On SIGTERM, or if it dies, its seeds and children pass to the next daemon.
On SIGINT they end with it. On SIGHUP it reads its key file again.`,
		Flags: append(settings,
			&cli.BoolFlag{Name: "stop", Usage: "end the daemon at --node, with its seeds and children"},
			&cli.BoolFlag{Name: "restart", Usage: "have it execute itself anew, as after an upgrade; its seeds and children go on"},
			&cli.BoolFlag{Name: "reload", Usage: "have it read its key file again"},
		),
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 0, 0); err != nil {
				return err
			}
			switch order := slices.DeleteFunc([]string{"stop", "restart", "reload"}, func(name string) bool { return !c.Bool(name) }); {
			case len(order) > 1:
				return fmt.Errorf("give only one of --%s and --%s", order[0], order[1])
			case len(order) == 1:
				if err := refuseFlags(c, "is for a daemon that is to start, and can't be used with --"+order[0], flagNames(settings)...); err != nil {
					return err
				}
				return orderDaemon(c, order[0])
			}
			args := []string{"--node", control.NodeDir(c.String("node"))}
			for _, flag := range settings {
				if name := flag.Names()[0]; c.IsSet(name) {
					args = append(args, fmt.Sprintf("--%s=%v", name, c.Value(name)))
				}
			}
			return execDaemon(args...)
		},
	}
}

func orderDaemon(c *cli.Context, order string) (err error) {
	switch node := c.String("node"); order {
	case "stop":
		return control.StopDaemon(c.Context, node)
	case "restart":
		return control.RestartDaemon(c.Context, node)
	default:
		_, err = control.Reload.ToRunning(c.Context, node, control.None{})
		return err
	}
}

// execDaemon replaces runm with mitosisd, which holds what would slow its start.
func execDaemon(args ...string) error {
	if err := control.RequireArch(); err != nil {
		return err
	}
	path, err := control.DaemonPath()
	if err != nil {
		return err
	}
	return fmt.Errorf("execute %s: %w", path, syscall.Exec(path, append([]string{path}, args...), os.Environ()))
}
