package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/docker/go-units"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

func seedCommand() *cli.Command {
	return &cli.Command{
		Name:  "seed",
		Usage: "list, inspect, renew and reclaim seeds",
		Subcommands: []*cli.Command{
			{Name: "list", Usage: "list the seeds that this node has", Flags: []cli.Flag{formatFlag()}, Action: listSeeds},
			seedVerb("inspect", "print what this node knows of a seed, as JSON", inspectSeed),
			seedVerb("renew", "start a seed's time to live again", renewSeed, ttlFlag()),
			seedVerb("reclaim", "let no new child start, and free the seed after its last", reclaimSeed),
		},
	}
}

func seedVerb(name, usage string, action func(*cli.Context, control.Seed) error, flags ...cli.Flag) *cli.Command {
	return &cli.Command{
		Name: name, Usage: usage, ArgsUsage: "REF|NAME", Flags: append(flags, scopeFlag()),
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 1, 1); err != nil {
				return err
			}
			if err := action(c, seedOf(c, c.Args().First())); err != nil {
				return fmt.Errorf("cannot %s %s: %w", name, ref.Redact(c.Args().First()), err)
			}
			return nil
		},
	}
}

func scopeFlag() cli.Flag {
	return &cli.StringFlag{Name: "scope", Usage: "a seed's name is valid in `SCOPE`", DefaultText: control.DefaultScope}
}

func seedOf(c *cli.Context, word string) control.Seed {
	return control.Seed{Word: word, Scope: c.String("scope")}
}

func ttlFlag() cli.Flag {
	return &cli.DurationFlag{Name: "ttl", Usage: "let the seed expire once it has been unused for `DURATION`", DefaultText: "1h"}
}

func ttlOf(c *cli.Context) (time.Duration, error) {
	if c.IsSet("ttl") && c.Duration("ttl") <= 0 {
		return 0, errors.New("--ttl must be more than zero, such as 90s or 24h")
	}
	return c.Duration("ttl"), nil
}

func listSeeds(c *cli.Context) error {
	if err := checkArgs(c, 0, 0); err != nil {
		return err
	}
	format := c.String("format")
	if format != "json" && format != "table" {
		return errFormat
	}
	seeds, err := control.List.Once(c.Context, c.String("node"), control.None{})
	if err != nil {
		return err
	}
	if format == "json" {
		return json.NewEncoder(c.App.Writer).Encode(seeds)
	}
	table := tabwriter.NewWriter(c.App.Writer, 0, 1, 3, ' ', 0)
	fmt.Fprintln(table, "ID\tNAME\tSCOPE\tPARENT\tSTATUS\tMEMORY\tHELD\tCHILDREN\tEXPIRES")
	for _, s := range seeds {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%d\t%s\n", s.ID, cmp.Or(s.Name, "-"), cmp.Or(s.Scope, "-"), s.Parent.ID, s.Status,
			units.BytesSize(float64(s.MemoryBytes)), units.BytesSize(float64(s.StoreBytes)), s.Children, s.Expires.Format(time.RFC3339))
	}
	return table.Flush()
}

func inspectSeed(c *cli.Context, seed control.Seed) error {
	info, err := control.Inspect.Once(c.Context, c.String("node"), seed)
	if err != nil {
		return err
	}
	out := json.NewEncoder(c.App.Writer)
	out.SetIndent("", "  ")
	return out.Encode(info)
}

func renewSeed(c *cli.Context, seed control.Seed) error {
	ttl, err := ttlOf(c)
	if err == nil {
		_, err = control.Renew.Once(c.Context, c.String("node"), control.RenewRequest{Seed: seed, TTL: ttl})
	}
	return err
}

func reclaimSeed(c *cli.Context, seed control.Seed) error {
	_, err := control.Reclaim.Once(c.Context, c.String("node"), seed)
	return err
}
