package cli

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/ref"
)

func keygenCommand() *cli.Command {
	return &cli.Command{
		Name:      "keygen",
		Usage:     "write a new cluster key, or rotate one",
		ArgsUsage: "FILE",
		Description: `Nodes whose daemons have the same key trust each other. FILE must not exist, except with --rotate.

To change the key of a running cluster, take the steps add, promote and retire.
After each, copy FILE to every node and run "runm daemon --reload" there.`,
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "rotate", Usage: "take a `STEP` in FILE: add a key, promote the last to be first, or retire all but the first"},
		},
		Action: func(c *cli.Context) error {
			if err := checkArgs(c, 1, 1); err != nil {
				return err
			}
			if c.IsSet("rotate") {
				return rotateKey(c, c.Args().First(), ref.Step(c.String("rotate")))
			}
			return ref.NewClusterKey().Save(c.Args().First())
		},
	}
}

func rotateKey(c *cli.Context, path string, step ref.Step) error {
	key, err := ref.Rotate(path, step)
	if err != nil {
		return err
	}
	next := "That ends the rotation."
	switch step {
	case ref.Add:
		next = fmt.Sprintf("Only then run `runm keygen --rotate promote %s`.", path)
	case ref.Promote:
		next = fmt.Sprintf("Only then run `runm keygen --rotate retire %s`, which voids the refs that the other keys signed.", path)
	}
	fmt.Fprintf(c.App.ErrWriter, "Keys in %s, of which the first signs: %s\nCopy it to every node, and run `runm daemon --reload` there.\n%s\n",
		path, strings.Join(key.Fingerprints(), " "), next)
	return nil
}
