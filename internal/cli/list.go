package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/user"
	"strconv"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/urfave/cli/v2"
)

var errFormat = errors.New("invalid format option")

func formatFlag() cli.Flag {
	return &cli.StringFlag{Name: "format", Aliases: []string{"f"}, Value: "table", Usage: "print a table or json"}
}

func listCommand() *cli.Command {
	return &cli.Command{
		Name:  "list",
		Usage: "list the containers under --root",
		Flags: []cli.Flag{
			formatFlag(),
			&cli.BoolFlag{Name: "quiet", Aliases: []string{"q"}, Usage: "print only their ids"},
		},
		Action: list,
	}
}

func list(c *cli.Context) error {
	if err := checkArgs(c, 0, 0); err != nil {
		return err
	}
	states, err := statesUnder(c.String("root"), c.App.ErrWriter)
	// The default root appears with the first container. Another may be a typo.
	if err != nil && (c.IsSet("root") || !errors.Is(err, os.ErrNotExist)) {
		return err
	}
	switch format := c.String("format"); {
	case c.Bool("quiet"):
		for _, s := range states {
			fmt.Fprintln(c.App.Writer, s.ID)
		}
		return nil
	case format == "json":
		return json.NewEncoder(c.App.Writer).Encode(states)
	case format == "table":
		table := tabwriter.NewWriter(c.App.Writer, 12, 1, 3, ' ', 0)
		fmt.Fprintln(table, "ID\tPID\tSTATUS\tBUNDLE\tCREATED\tOWNER")
		for _, s := range states {
			fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%s\t%s\n", s.ID, s.Pid, s.Status, s.Bundle, s.Created.Format(time.RFC3339Nano), s.Owner)
		}
		return table.Flush()
	}
	return errFormat
}

// statesUnder reports a container that it can't read to warnings, and goes on.
func statesUnder(root string, warnings io.Writer) ([]*containerState, error) {
	entries, err := os.ReadDir(root)
	if err != nil {
		return nil, err
	}
	var states []*containerState
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil || !info.IsDir() {
			continue
		}
		state, err := stateOf(root, entry.Name())
		switch {
		case errors.Is(err, libcontainer.ErrNotExist): // It is being created or deleted.
		case err != nil:
			fmt.Fprintf(warnings, "load container %s: %v\n", entry.Name(), err)
		default:
			state.Owner = ownerOf(info)
			states = append(states, state)
		}
	}
	return states, nil
}

func ownerOf(info os.FileInfo) string {
	uid := strconv.Itoa(int(info.Sys().(*syscall.Stat_t).Uid))
	if owner, err := user.LookupId(uid); err == nil {
		return owner.Username
	}
	return "#" + uid
}
