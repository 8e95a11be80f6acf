package cli

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
	"github.com/runm-project/runm/internal/control"
)

// preparesInstead reports whether a checkpoint of the container makes a seed,
// though --remote-prepare was not given.
func preparesInstead(_ *cli.Context, _, _ string) (bool, error) {
	return false, nil
}

func prepare(c *cli.Context, root, id string) error {
	ttl, err := ttlOf(c)
	if err != nil {
		return err
	}
	// A mistyped id must not start a daemon.
	if _, err := container.Load(root, id); err != nil {
		return err
	}
	end := c.IsSet("leave-running") && !c.Bool("leave-running")
	reply, err := control.Prepare.Once(c.Context, c.String("node"), control.PrepareRequest{
		Container: control.Container{Root: root, ID: id},
		Name:      c.String("name"), Scope: c.String("scope"), TTL: ttl, Drain: end,
	})
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintln(c.App.Writer, reply.Ref); err != nil || !end {
		return err
	}
	return container.Delete(root, id, true)
}
