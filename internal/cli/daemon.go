package cli

import (
	"fmt"
	"os"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
)

func daemonCommand() *cli.Command {
	// mitosisd takes the same flags.
	settings := []cli.Flag{
		&cli.StringFlag{Name: "listen", Usage: "serve other nodes at `HOST:PORT`; needs --key-file"},
		&cli.StringFlag{Name: "advertise", Usage: "put `HOST:PORT` into refs, not the address of --listen"},
		&cli.StringFlag{Name: "key-file", Usage: "trust the nodes that have the cluster key in `FILE`"},
		&cli.StringFlag{Name: "engine", Value: "auto", Usage: "serve memory by this engine: auto, user or kernel"},
		&cli.StringFlag{Name: "rdma", Usage: "move pages between nodes by RDMA on `DEVICE`, unencrypted"},
		&cli.IntFlag{Name: "pool-size", Usage: "keep `N` shells ready", DefaultText: "16"},
	}
	return &cli.Command{
		Name:  "daemon",
		Usage: "run the node's daemon in the foreground",
		Description: `One machine needs none of this: a command that needs the daemon starts it.
To fork across machines, run it on each with --listen and one --key-file.`,
		Flags: append(settings, &cli.BoolFlag{Name: "stop", Usage: "end the daemon at --node, with its seeds and children"}),
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 0, 0); err != nil {
				return err
			}
			if c.Bool("stop") {
				return control.StopDaemon(c.Context, c.String("node"))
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

// execDaemon replaces runm with mitosisd, which holds what would slow its start.
func execDaemon(args ...string) error {
	path, err := control.DaemonPath()
	if err != nil {
		return err
	}
	return fmt.Errorf("execute %s: %w", path, syscall.Exec(path, append([]string{path}, args...), os.Environ()))
}
