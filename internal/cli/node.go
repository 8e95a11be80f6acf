package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"github.com/docker/go-units"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
)

func nodeCommand() *cli.Command {
	return &cli.Command{
		Name:  "node",
		Usage: "list the cluster's nodes, or drain this one",
		Subcommands: []*cli.Command{
			{Name: "list", Usage: "list the cluster's nodes; * marks this one", Flags: []cli.Flag{formatFlag()}, Action: listNodes},
			{
				Name:  "drain",
				Usage: "hand over what other nodes depend on, before maintenance",
				Description: `Has other nodes keep the seeds that this one keeps, and returns once the machine
can be switched off with no harm to children elsewhere. From then on it starts no
children and makes no seeds. Its own children are left to finish.`,
				Flags:  []cli.Flag{&cli.BoolFlag{Name: "cancel", Usage: "take work again"}},
				Action: drainNode,
			},
		},
	}
}

func listNodes(c *cli.Context) error {
	asJSON, err := listFormat(c)
	if err != nil {
		return err
	}
	nodes, err := control.Nodes.Once(c.Context, c.String("node"), control.None{})
	if err != nil {
		return fmt.Errorf("cannot list the nodes: %w", err)
	}
	if asJSON {
		return json.NewEncoder(c.App.Writer).Encode(nodes)
	}
	table := tabwriter.NewWriter(c.App.Writer, 0, 1, 3, ' ', 0)
	fmt.Fprintln(table, "NAME\tADDRESS\tSTATUS\tENGINE\tVERSION\tSEEDS\tSTORED\tCHILDREN\tSINCE")
	for _, n := range nodes {
		if n.Self {
			n.Name += " *"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%d\t%s\t%d\t%s\n", n.Name, cmp.Or(n.Addr, "-"), n.Status, n.Engine, n.Version,
			n.Seeds, units.BytesSize(float64(n.StoreBytes)), n.Children, n.Since.Format(time.RFC3339))
	}
	return table.Flush()
}

func drainNode(c *cli.Context) error {
	if err := checkArgs(c, 0, 0); err != nil {
		return err
	}
	_, err := control.Drain.Follow(c.Context, c.String("node"), control.DrainRequest{Cancel: c.Bool("cancel")}, func(e control.Event) {
		fmt.Fprintf(os.Stderr, "seed %s no longer needs this node (%d of %d)\n", e.ID, e.Done, e.Total)
	})
	if err != nil {
		return fmt.Errorf("cannot drain the node: %w", err)
	}
	return nil
}
