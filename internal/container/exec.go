package container

import (
	"errors"
	"fmt"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/utils"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/bundle"
)

// ExecOptions describe a process to start in an existing container.
type ExecOptions struct {
	Root string
	ID   string
	Attachment

	// Process returns the process, given the container's bundle directory.
	Process func(bundleDir string) (*specs.Process, error)
	// SubCgroups are paths below the container's cgroup to run in, by
	// controller. The key "" stands for all controllers.
	SubCgroups map[string]string
	// IgnorePaused lets Exec wait for a paused container to be resumed.
	IgnorePaused bool
}

// Exec starts a process in a container. Unless it is detached, Exec waits for
// it and returns its exit status.
func Exec(opts ExecOptions) (_ int, err error) {
	var signals *signals
	if !opts.Detach {
		if signals, err = catchSignals(); err != nil {
			return 0, err
		}
	}
	c, status, err := loadWithStatus(opts.Root, opts.ID)
	switch {
	case err != nil:
		return 0, err
	case status == libcontainer.Stopped:
		return 0, errors.New("cannot exec in a stopped container")
	case status == libcontainer.Paused && !opts.IgnorePaused:
		return 0, errors.New("cannot exec in a paused container (use --ignore-paused to override)")
	}
	config := c.Config()
	bundleDir, _ := utils.Annotations(config.Labels)
	spec, err := opts.Process(bundleDir)
	if err != nil {
		return 0, err
	}
	if err := bundle.ValidateProcess(spec); err != nil {
		return 0, err
	}
	process, stdio, err := opts.newProcess(spec, &config, false)
	if err != nil {
		return 0, err
	}
	defer stdio.close()
	process.SubCgroupPaths = opts.SubCgroups

	if err := c.Run(process); err != nil {
		return 0, err
	}
	pid, err := process.Pid()
	if err != nil {
		return 0, fmt.Errorf("find the started process: %w", err)
	}
	if err = stdio.connect(); err == nil {
		err = writePidFile(opts.PidFile, pid)
	}
	if err != nil {
		killChild(pid)
		return 0, err
	}
	if opts.Detach {
		return 0, nil
	}
	exit, err := signals.forwardUntilExit(pid, stdio)
	if err == nil {
		stdio.drain()
	}
	return exit, err
}
