package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/docker/go-units"
	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
)

func seedCommand() *cli.Command {
	return &cli.Command{
		Name:  "seed",
		Usage: "list, inspect, renew, reclaim, export and import seeds",
		Subcommands: []*cli.Command{
			{Name: "list", Usage: "list this node's seeds, or the cluster's and who holds them", Flags: []cli.Flag{formatFlag()}, Action: listSeeds},
			seedVerb("inspect", "print what this node knows of a seed, as JSON", inspectSeed),
			seedVerb("renew", "start a seed's time to live again", renewSeed, ttlFlag()),
			seedVerb("reclaim", "let no new child start, and free the seed after its last", reclaimSeed),
			exportCommand(),
			importCommand(),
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

func nameFlag() cli.Flag {
	return &cli.StringFlag{Name: "name", Usage: "give the seed a `NAME` on this node, or in its cluster"}
}

func replicasFlag() cli.Flag {
	return &cli.IntFlag{Name: "replicas", Usage: "copy the seed to `N` other nodes of the cluster, in the background"}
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

// listFormat checks the arguments of a list, and reports whether it is to be JSON.
func listFormat(c *cli.Context) (bool, error) {
	format := c.String("format")
	if format != "json" && format != "table" {
		return false, errFormat
	}
	return format == "json", checkArgs(c, 0, 0)
}

func listSeeds(c *cli.Context) error {
	asJSON, err := listFormat(c)
	if err != nil {
		return err
	}
	list, err := control.List.Once(c.Context, c.String("node"), control.None{})
	if err != nil {
		return err
	}
	if list.Warning != "" {
		logrus.Warn(list.Warning)
	}
	if asJSON {
		return json.NewEncoder(c.App.Writer).Encode(list.Seeds)
	}
	table := tabwriter.NewWriter(c.App.Writer, 0, 1, 3, ' ', 0)
	fmt.Fprintln(table, "ID\tNAME\tSCOPE\tPARENT\tSTATUS\tMEMORY\tSTORED\tCHILDREN\tEXPIRES\tHOLDERS")
	for _, s := range list.Seeds {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\t%d\t%s\t%s\n", s.ID, cmp.Or(s.Name, "-"), cmp.Or(s.Scope, "-"), s.Parent.ID, s.Status,
			units.BytesSize(float64(s.MemoryBytes)), units.BytesSize(float64(s.StoreBytes)), s.Children, s.Expires.Format(time.RFC3339), holdersOf(&s))
	}
	return table.Flush()
}

// holdersOf names the first few, the keepers first. JSON has them all.
func holdersOf(s *control.SeedInfo) string {
	const most = 4
	var words []string
	for _, h := range s.Holders[:min(len(s.Holders), most)] {
		words = append(words, fmt.Sprintf("%s(%s)", h.Node, h.Role))
	}
	if len(s.Holders) > most {
		words = append(words, fmt.Sprint("+", len(s.Holders)-most))
	}
	return cmp.Or(strings.Join(words, ","), "-")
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
