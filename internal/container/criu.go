package container

import (
	"fmt"
	"os"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/sirupsen/logrus"

	"github.com/runm-project/runm/internal/child"
)

// CRIUOptions say where a checkpoint is, and how CRIU makes or restores it.
type CRIUOptions = libcontainer.CriuOpts

// Checkpoint has CRIU save a running or paused container. Unless the options
// leave it running, it is then deleted.
func Checkpoint(root, id string, opts *CRIUOptions) error {
	c, status, err := loadWithStatus(root, id)
	if err != nil {
		return err
	}
	if status == libcontainer.Created || status == libcontainer.Stopped {
		return fmt.Errorf("Container cannot be checkpointed in %s state", status) //nolint:staticcheck // runc's text.
	}
	// CRIU would take the pages that a child has yet to fetch for zeros.
	if record, err := child.ReadRecord(root, id); err != nil {
		return err
	} else if record != nil {
		return fmt.Errorf("cannot checkpoint %s with CRIU: it is a child, and part of its memory may be in its seed; use --remote-prepare", id)
	}
	state, err := c.State()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(opts.ImagesDirectory, 0o700); err != nil {
		return err
	}
	if err := c.Checkpoint(opts); err != nil || opts.LeaveRunning || opts.PreDump {
		return err
	}
	// CRIU has sent SIGKILL, but a paused init dies only once it is thawed. The
	// checkpoint is good whatever happens here.
	if err = killAndWait(c, state.InitProcessPid); err == nil {
		err = destroy(root, id, state.InitProcessPid)
	}
	if err != nil {
		logrus.Warnf("container %s: %v", id, err)
	}
	return nil
}

// restored is the launcher that has CRIU make a container's processes. They run
// as soon as they exist, so it serves only Run.
type restored struct {
	opts *CRIUOptions
}

func (l restored) Create(root, id string, config *configs.Config, process *libcontainer.Process) (int, error) {
	c, err := libcontainer.Create(root, id, config)
	if err != nil {
		return 0, err
	}
	if err := c.Restore(process, l.opts); err != nil {
		if err := c.Destroy(); err != nil {
			logrus.Warn(err)
		}
		return 0, err
	}
	return process.Pid()
}

func (restored) Start(_, _ string) error { return nil }
