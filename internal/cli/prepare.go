package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/utils"
	"github.com/urfave/cli/v2"

	"github.com/runm-project/runm/internal/annotation"
	"github.com/runm-project/runm/internal/container"
	"github.com/runm-project/runm/internal/control"
)

// preparesInstead reports whether a checkpoint of the container makes a seed,
// though --remote-prepare was not given.
func preparesInstead(root, id string) (bool, error) {
	ctr, err := container.Load(root, id)
	if err != nil {
		return false, err
	}
	name, err := publishedAs(ctr)
	return name != "", err
}

func publishedAs(ctr *libcontainer.Container) (string, error) {
	_, annotations := utils.Annotations(ctr.Config().Labels)
	wish, err := annotation.Read(annotations)
	return wish.Publish, err
}

func prepare(c *cli.Context, root, id string) error {
	if !c.Bool("remote-prepare") {
		return prepareForEngine(c, root, id)
	}
	ttl, err := ttlOf(c)
	if err != nil {
		return err
	}
	// Another user would only hear that an engine's container does not exist.
	if err := cmp.Or(control.RequireArch(), control.RequireRoot()); err != nil {
		return err
	}
	// A mistyped id must not start a daemon.
	if root, id, err = container.Find(root, c.IsSet("root"), id); err != nil {
		return err
	}
	if c.Bool("dry-run") {
		return examine(c, control.Container{Root: root, ID: id})
	}
	end := c.IsSet("leave-running") && !c.Bool("leave-running")
	reply, err := control.Prepare.Once(c.Context, c.String("node"), control.PrepareRequest{
		Container: control.Container{Root: root, ID: id},
		Name:      c.String("name"), Scope: c.String("scope"), TTL: ttl, Replicas: c.Int("replicas"), Drain: end,
	})
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintln(c.App.Writer, reply.Ref); err != nil || !end {
		return err
	}
	return container.Delete(root, id, true)
}

// examine prints a line for each finding, and fails if a prepare would.
func examine(c *cli.Context, parent control.Container) error {
	reply, err := control.Examine.Once(c.Context, c.String("node"), parent)
	if err != nil {
		return err
	}
	var report strings.Builder
	for _, line := range reply.Obstacles {
		fmt.Fprintln(&report, "refused:", line)
	}
	for _, line := range reply.Resets {
		fmt.Fprintln(&report, "reset:", line)
	}
	if _, err := io.WriteString(c.App.Writer, report.String()); err != nil || len(reply.Obstacles) == 0 {
		return err
	}
	return errors.New("the dry run has found what it lists as refused")
}

// prepareForEngine stands in for a checkpoint through CRIU. It prints no ref,
// which would end up in the engine's log, and like runc it ends the container
// unless it is told not to.
func prepareForEngine(c *cli.Context, root, id string) error {
	ctr, err := container.Load(root, id)
	if err != nil {
		return err
	}
	name, nameErr := publishedAs(ctr)
	status, statusErr := ctr.Status()
	if err := errors.Join(nameErr, statusErr); err != nil {
		return err
	}

	// containerd pauses a container first, and a frozen one can't make a shadow.
	if status == libcontainer.Paused {
		if err := ctr.Resume(); err != nil {
			return err
		}
	}
	end := !c.Bool("leave-running") && !c.Bool("pre-dump")
	_, err = control.Prepare.Once(c.Context, c.String("node"), control.PrepareRequest{
		Container: control.Container{Root: root, ID: id}, Name: name, Own: true, Drain: end || status == libcontainer.Paused,
	})
	if err == nil && end {
		return container.Delete(root, id, true)
	}
	if status == libcontainer.Paused {
		err = errors.Join(err, ctr.Pause())
	}
	return err
}
