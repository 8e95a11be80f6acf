package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func psCommand() *cli.Command {
	return &cli.Command{
		Name:        "ps",
		Usage:       "list the processes in a container",
		ArgsUsage:   "ID [PS OPTION...]",
		Description: "The table is that of the host's ps, run with the given options or with -ef.",
		Flags:       []cli.Flag{formatFlag()},
		Action:      ps,
	}
}

func ps(c *cli.Context) error {
	if err := checkArgs(c, 1, unlimited); err != nil {
		return err
	}
	if err := warnIfRootless(c); err != nil {
		return err
	}
	ctr, err := container.Load(c.String("root"), c.Args().First())
	if err != nil {
		return err
	}
	pids, err := ctr.Processes()
	if err != nil {
		return err
	}
	switch c.String("format") {
	case "json":
		return json.NewEncoder(c.App.Writer).Encode(pids)
	case "table":
		options := c.Args().Tail()
		if len(options) == 0 {
			options = []string{"-ef"}
		}
		table, err := exec.CommandContext(c.Context, "ps", options...).CombinedOutput()
		if err != nil {
			return fmt.Errorf("%w: %s", err, table)
		}
		return printRowsOf(c.App.Writer, string(table), pids)
	}
	return errFormat
}

// printRowsOf prints the heading of ps's table, and the rows for pids.
func printRowsOf(w io.Writer, table string, pids []int) error {
	heading, rows, _ := strings.Cut(table, "\n")
	column := slices.Index(strings.Fields(heading), "PID")
	if column < 0 {
		return errors.New("couldn't find PID field in ps output")
	}
	fmt.Fprintln(w, heading)
	for row := range strings.Lines(rows) {
		fields := strings.Fields(row)
		if len(fields) <= column {
			continue
		}
		if pid, err := strconv.Atoi(fields[column]); err == nil && slices.Contains(pids, pid) {
			fmt.Fprint(w, row)
		}
	}
	return nil
}
