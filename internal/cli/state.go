package cli

import (
	"encoding/json"
	"io"
	"time"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/utils"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/container"
)

func stateCommand() *cli.Command {
	return &cli.Command{
		Name:      "state",
		Usage:     "print a container's state as JSON",
		ArgsUsage: "ID",
		Action: withID(func(c *cli.Context, root, id string) error {
			state, err := stateOf(root, id)
			if err != nil {
				return err
			}
			return writeIndented(c.App.Writer, state, "  ")
		}),
	}
}

// containerState is what state and list print. The fields are in runc's order.
type containerState struct {
	Version     string            `json:"ociVersion"`
	ID          string            `json:"id"`
	Pid         int               `json:"pid"` // Zero once it has stopped.
	Status      string            `json:"status"`
	Bundle      string            `json:"bundle"`
	Rootfs      string            `json:"rootfs"`
	Created     time.Time         `json:"created"`
	Annotations map[string]string `json:"annotations,omitempty"`
	Owner       string            `json:"owner"` // Only list fills it in.
	Fork        *forkState        `json:"fork,omitempty"`
}

// forkState says how a child came to be, and why its node killed it, if it did.
type forkState struct {
	Seed      string   `json:"seed"`
	Way       string   `json:"way"`
	Pooled    []string `json:"pooled"`
	Engine    string   `json:"engine"`
	Transport string   `json:"transport"`
	Killed    string   `json:"killed,omitempty"`
}

func stateOf(root, id string) (*containerState, error) {
	ctr, err := container.Load(root, id)
	if err != nil {
		return nil, err
	}
	status, err := ctr.Status()
	if err != nil {
		return nil, err
	}
	saved, err := ctr.State()
	if err != nil {
		return nil, err
	}
	state := &containerState{
		Version: saved.Config.Version,
		ID:      saved.ID,
		Status:  status.String(),
		Rootfs:  saved.Config.Rootfs,
		Created: saved.Created,
	}
	state.Bundle, state.Annotations = utils.Annotations(saved.Config.Labels)
	if status != libcontainer.Stopped {
		state.Pid = saved.InitProcessPid
	}
	r, err := child.ReadRecord(root, id)
	if r != nil {
		state.Fork = &forkState{r.Seed, r.Way, r.Pooled, r.Engine, r.Transport, child.Reason(root, id)}
	}
	return state, err
}

// writeIndented writes v as JSON with no final newline, as runc does.
func writeIndented(w io.Writer, v any, indent string) error {
	data, err := json.MarshalIndent(v, "", indent)
	if err != nil {
		return err
	}
	_, err = w.Write(data)
	return err
}
