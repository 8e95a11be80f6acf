package cli

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/opencontainers/runc/types"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/container"
)

func eventsCommand() *cli.Command {
	return &cli.Command{
		Name:      "events",
		Usage:     "print a container's statistics and out-of-memory events, as lines of JSON",
		ArgsUsage: "ID",
		Flags: []cli.Flag{
			&cli.DurationFlag{Name: "interval", Value: 5 * time.Second, Usage: "print statistics every `DURATION`"},
			&cli.BoolFlag{Name: "stats", Usage: "print statistics once, and exit"},
		},
		Action: withID(events),
	}
}

func events(c *cli.Context, root, id string) error {
	if c.Duration("interval") <= 0 {
		return errors.New("duration interval must be greater than 0")
	}
	out := json.NewEncoder(c.App.Writer)
	if !c.Bool("stats") {
		return container.Watch(root, id, c.Duration("interval"), func(e *types.Event) error { return out.Encode(e) })
	}
	event, err := container.Stats(root, id)
	if err != nil {
		return err
	}
	return out.Encode(event)
}
