package cli

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func checkpointCommand() *cli.Command {
	return &cli.Command{
		Name:      "checkpoint",
		Usage:     "checkpoint a running container, or make a seed of it",
		ArgsUsage: "ID",
		Description: `Has CRIU save the container's state in a directory, for "restore", and deletes
the container.

With --remote-prepare, freezes the container's state as a seed and prints its
ref, which is a secret. The container runs on, and the seed outlives it.`,
		Flags: slices.Concat([]cli.Flag{
			&cli.BoolFlag{Name: "remote-prepare", Usage: "make a seed that children can be forked from"},
			&cli.BoolFlag{Name: "dry-run", Usage: "make no seed, but list what would block one and what a child would find reset"},
			nameFlag(),
			scopeFlag(),
			ttlFlag(),
			replicasFlag(),
			&cli.BoolFlag{Name: "leave-running", Usage: "keep the container; with --remote-prepare, the default"},
		}, criuFlags(), dumpFlags()),
		Action: withID(func(c *cli.Context, root, id string) (err error) {
			seed := c.Bool("remote-prepare")
			if seed {
				err = refuseFlags(c, "is for CRIU, and can't be used with --remote-prepare", flagNames(criuFlags(), dumpFlags())...)
			} else if err = refuseFlags(c, "needs --remote-prepare", "dry-run", "name", "scope", "ttl", "replicas"); err == nil {
				// Without that check, a forgotten --remote-prepare would end the container.
				seed, err = preparesInstead(root, id)
			}
			if err != nil {
				return err
			}
			if !seed {
				return checkpoint(c, root, id)
			}
			if err := prepare(c, root, id); err != nil {
				return fmt.Errorf("cannot prepare %s: %w", id, err)
			}
			return nil
		}),
	}
}

// dumpFlags are the flags for CRIU that restore lacks.
func dumpFlags() []cli.Flag {
	return []cli.Flag{
		&cli.BoolFlag{Name: "pre-dump", Usage: "save only memory, and keep the container"},
		&cli.StringFlag{Name: "parent-path", Usage: "save only what changed since the pre-dump in `DIR`, relative to --image-path"},
		&cli.BoolFlag{Name: "tcp-skip-in-flight", Usage: "skip TCP connections that are not yet accepted"},
		&cli.BoolFlag{Name: "link-remap", Usage: "let CRIU link unlinked files back"},
		&cli.StringFlag{Name: "page-server", Usage: "use the page server at `ADDRESS:PORT`"},
		&cli.IntFlag{Name: "status-fd", Value: -1, Usage: "write a zero byte to `FD` once --lazy-pages is ready"},
	}
}

func checkpoint(c *cli.Context, root, id string) error {
	opts, err := criuOptions(c)
	if err != nil {
		return err
	}
	opts.LeaveRunning = c.Bool("leave-running")
	opts.PreDump = c.Bool("pre-dump")
	opts.TcpSkipInFlight = c.Bool("tcp-skip-in-flight")
	opts.LinkRemap = c.Bool("link-remap")
	opts.StatusFd = c.Int("status-fd")
	if opts.ParentImage = c.String("parent-path"); opts.ParentImage != "" {
		if err := checkParentPath(opts.ImagesDirectory, opts.ParentImage); err != nil {
			return fmt.Errorf("invalid --parent-path: %w", err)
		}
	}
	if server := c.String("page-server"); server != "" {
		host, port, _ := net.SplitHostPort(server)
		number, err := strconv.ParseUint(port, 10, 16)
		if err != nil || host == "" {
			return fmt.Errorf("invalid --page-server %q: use ADDRESS:PORT", server)
		}
		opts.PageServer.Address, opts.PageServer.Port = host, int32(number)
	}
	return container.Checkpoint(root, id, opts)
}

// checkParentPath catches what CRIU doesn't: with a bad path, it saves all memory.
func checkParentPath(images, parent string) error {
	if filepath.IsAbs(parent) {
		return fmt.Errorf("%s must be relative to --image-path", parent)
	}
	path := filepath.Join(images, parent)
	info, err := os.Stat(path)
	if err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a directory", path)
	}
	return err
}

func refuseFlags(c *cli.Context, why string, names ...string) error {
	if i := slices.IndexFunc(names, c.IsSet); i >= 0 {
		return fmt.Errorf("--%s %s", names[i], why)
	}
	return nil
}

func flagNames(lists ...[]cli.Flag) (names []string) {
	for _, flag := range slices.Concat(lists...) {
		names = append(names, flag.Names()[0])
	}
	return names
}
