package cli

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/container"
)

func killCommand() *cli.Command {
	return &cli.Command{
		Name:        "kill",
		Usage:       "send a signal to a container's init",
		ArgsUsage:   "ID [SIGNAL]",
		Description: `SIGNAL is a number or a name, with or without "SIG". The default is TERM.`,
		Flags: []cli.Flag{
			// Engines still pass it. All it does now is excuse a stopped container.
			&cli.BoolFlag{Name: "all", Aliases: []string{"a"}, Hidden: true},
		},
		Action: kill,
	}
}

func kill(c *cli.Context) error {
	if err := checkArgs(c, 1, 2); err != nil {
		return err
	}
	ctr, err := container.Load(c.String("root"), c.Args().First())
	if err != nil {
		return err
	}
	signal, err := parseSignal(c.Args().Get(1))
	if err != nil {
		return err
	}
	err = ctr.Signal(signal)
	if c.Bool("all") && errors.Is(err, libcontainer.ErrNotRunning) {
		return nil
	}
	return err
}

func parseSignal(word string) (unix.Signal, error) {
	if word == "" {
		return unix.SIGTERM, nil
	}
	if number, err := strconv.Atoi(word); err == nil {
		return unix.Signal(number), nil
	}
	if signal := unix.SignalNum("SIG" + strings.TrimPrefix(strings.ToUpper(word), "SIG")); signal != 0 {
		return signal, nil
	}
	return 0, fmt.Errorf("unknown signal %q", word)
}
