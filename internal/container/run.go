package container

import (
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/control"
)

// Options describe a container to Create or Run.
type Options struct {
	Root   string      // The directory that holds containers' state.
	ID     string      // The container's id.
	Bundle string      // The bundle's directory.
	Spec   *specs.Spec // Its configuration, from bundle.Load.
	Config bundle.Options
	Attachment

	Keep        bool // Leave a foreground container's state when it exits.
	NoSubreaper bool // Don't adopt a foreground container's orphans.

	// Fork, if set, makes the container a child.
	Fork *Fork
	// Publish, if set, gives it a fork socket.
	Publish *Publish
	// Restore, if set, has CRIU restore the process from a checkpoint.
	Restore *CRIUOptions

	// Node is the directory of the daemon that lends Run a shell, if it runs.
	Node string
	lean bool
}

// Create makes a container whose init waits for Start.
func Create(opts Options) error {
	opts.Detach = true
	l, err := opts.create()
	if err != nil {
		return err
	}
	defer l.stdio.close()
	if err := writePidFile(opts.PidFile, l.pid); err != nil {
		l.abort()
		return err
	}
	return nil
}

// Run makes a container and starts it. Unless it is detached, Run waits for
// its init, destroys it, and returns its exit status.
func Run(opts Options) (status int, err error) {
	var signals *signals
	if !opts.Detach {
		if signals, err = catchSignals(); err != nil {
			return 0, err
		}
		if !opts.NoSubreaper {
			if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
				logrus.Warnf("become a subreaper: %v", err)
			}
		}
	}
	l, err := opts.createToRun()
	if err != nil {
		return 0, err
	}
	defer l.stdio.close()
	if err := l.start(); err != nil {
		l.abort()
		return 0, err
	}
	if opts.Detach {
		return 0, nil
	}

	status, err = signals.forwardUntilExit(l.pid, l.stdio)
	if err != nil {
		l.abort()
		return 0, err
	}
	if reason := child.Reason(opts.Root, opts.ID); reason != "" {
		logrus.Errorf("container %s was killed: %s", opts.ID, reason)
	}
	// Destroy before draining: in a shared pid namespace, processes that
	// outlive init hold the pipes open until they are killed.
	if !opts.Keep {
		l.destroy()
	}
	l.stdio.drain()
	return status, nil
}

// launch is a container that this process created.
type launch struct {
	Options
	launcher launcher
	pid      int
	stdio    *stdio
}

func (opts Options) create() (*launch, error) {
	if opts.Fork != nil && opts.Fork.Optional {
		return createOrCold(opts)
	}
	return create(opts)
}

func create(opts Options) (_ *launch, err error) {
	if opts.ID == "" {
		return nil, errEmptyID
	}
	spec, notifyDir, err := withNotifyMount(opts.Root, opts.Spec)
	if err != nil {
		return nil, err
	}
	defer notifyDir.discard()
	if opts.Publish != nil {
		var done func()
		if spec, done, err = opts.Publish.withForkSocket(control.Container{Root: opts.Root, ID: opts.ID}, spec); err != nil {
			return nil, err
		}
		defer done()
	}

	config, err := bundle.Config(opts.Bundle, opts.ID, spec, opts.Config)
	if err != nil {
		return nil, err
	}
	process, stdio, err := opts.newProcess(spec.Process, config, true)
	if err != nil {
		return nil, err
	}
	l := &launch{Options: opts, launcher: &cold{}, stdio: stdio}
	if opts.Fork != nil {
		l.launcher = &forked{Fork: opts.Fork, spec: spec}
	}
	if opts.lean {
		l.launcher = &leanCold{node: opts.Node, spec: spec}
	}
	if opts.Restore != nil {
		l.launcher = restored{opts.Restore}
	}
	if l.pid, err = l.launcher.Create(opts.Root, opts.ID, config, process); err != nil {
		stdio.close()
		return nil, err
	}
	if err = stdio.connect(); err == nil {
		err = notifyDir.moveInto(opts.Root, opts.ID)
	}
	if err == nil {
		err = bundle.Remember(filepath.Join(opts.Root, opts.ID), opts.Spec)
	}
	if err != nil {
		stdio.close()
		l.abort()
		return nil, err
	}
	return l, nil
}

func (l *launch) start() error {
	ready, err := listenForReady(l.Root, l.ID)
	if err != nil {
		return err
	}
	if err = l.launcher.Start(l.Root, l.ID); err == nil {
		err = writePidFile(l.PidFile, l.pid)
	}
	if err != nil || ready == nil {
		ready.close()
		return err
	}
	if l.Detach {
		defer ready.close()
		return ready.relay(l.pid, l.pid)
	}
	// In the foreground, the service's main process is this one. The socket
	// stays open, for the container may have more to say.
	go func() {
		if err := ready.relay(l.pid, os.Getpid()); err != nil {
			logrus.Warn(err)
		}
	}()
	return nil
}

// abort undoes create.
func (l *launch) abort() {
	killChild(l.pid)
	l.destroy()
}

func (l *launch) destroy() {
	if err := destroy(l.Root, l.ID, l.pid); err != nil {
		logrus.Warnf("container %s: %v", l.ID, err)
	}
}
