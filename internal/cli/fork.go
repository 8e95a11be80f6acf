package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

func forkCommand() *cli.Command {
	return &cli.Command{
		Name:      "fork",
		Usage:     "run children of a seed, the fast way",
		ArgsUsage: "REF|NAME",
		Description: `Has the daemon start the children, with this command's stdout and stderr, and
waits for them. Each has its own cgroup and namespaces, and its own overlay on a
writable root. They are killed if this command is. It exits with 0 if all do, and
else with the status of the first that did not.`,
		Flags: []cli.Flag{
			&cli.IntFlag{Name: "count", Aliases: []string{"n"}, Value: 1, Usage: "start `N` children"},
			&cli.IntFlag{Name: "parallel", Aliases: []string{"p"}, Usage: "run `P` of them at a time", DefaultText: "all"},
			&cli.StringFlag{Name: "bundle", Aliases: []string{"b"}, Usage: "use the bundle in `DIR`, not the parent's configuration"},
			forkModeFlag(),
			scopeFlag(),
		},
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 1, 1); err != nil {
				return err
			}
			status, err := fork(c)
			if err != nil {
				return fmt.Errorf("cannot fork from %s: %w", ref.Redact(c.Args().First()), err)
			}
			return exitStatus(status)
		},
	}
}

func forkModeFlag() cli.Flag {
	return &cli.StringFlag{Name: "fork-mode", Value: "lazy", Usage: "fetch pages when they are needed (lazy), or all before the child runs (eager)"}
}

func isEager(c *cli.Context) (bool, error) {
	mode := c.String("fork-mode")
	if mode != "lazy" && mode != "eager" {
		return false, fmt.Errorf("--fork-mode is lazy or eager, not %q", mode)
	}
	return mode == "eager", nil
}

func forkRequest(c *cli.Context) (r control.ForkRequest, err error) {
	r = control.ForkRequest{
		Seed: seedOf(c, c.Args().First()), Root: c.String("root"),
		Count: c.Int("count"), Parallel: c.Int("parallel"), SystemdCgroup: c.Bool("systemd-cgroup"),
	}
	if r.Count < 1 || c.IsSet("parallel") && r.Parallel < 1 {
		return r, errors.New("--count and --parallel must be 1 or more")
	}
	if r.Eager, err = isEager(c); err == nil && c.IsSet("bundle") {
		r.Bundle, err = filepath.Abs(c.String("bundle"))
	}
	return r, err
}

func fork(c *cli.Context) (status int, err error) {
	request, err := forkRequest(c)
	if err != nil {
		return 0, err
	}
	null, err := os.Open(os.DevNull)
	if err != nil {
		return 0, err
	}
	defer null.Close()
	brood, err := control.NewBrood(c.Context, c.String("node"), request, null, os.Stdout, os.Stderr)
	if err != nil {
		return 0, err
	}
	defer brood.Close()

	for {
		event, err := brood.Next(c.Context)
		switch {
		case errors.Is(err, io.EOF):
			return status, nil
		case err != nil:
			return 0, err
		case event.Reason != "":
			logrus.Errorf("container %s was killed: %s", event.ID, event.Reason)
		case event.Status == control.StatusLost:
			logrus.Errorf("container %s has exited: %v", event.ID, control.ErrStatusLost)
			event.Status = 255
		case event.Status != 0:
			logrus.Errorf("container %s exited with status %d", event.ID, event.Status)
		}
		if status == 0 {
			status = event.Status
		}
	}
}
