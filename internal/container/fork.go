package container

import (
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/leanpool"
)

// Fork says which seed a container resumes from.
type Fork struct {
	Node  string // The node's directory, or empty for the default.
	Seed  control.Seed
	Eager bool
}

// forked is the launcher of a child. It builds the container here, so that the
// child descends from the caller, and has the daemon give it its program.
type forked struct {
	Fork
	spec   *specs.Spec
	daemon *control.Conn // Nil until it is needed.
}

func (l *forked) Create(root, id string, config *configs.Config, process *libcontainer.Process) (int, error) {
	pid, err := l.create(context.Background(), control.Container{Root: root, ID: id}, config, process)
	if err != nil {
		return 0, fmt.Errorf("cannot fork from %s: %w", ref.Redact(l.Seed.Word), err)
	}
	return pid, nil
}

func (l *forked) create(ctx context.Context, container control.Container, config *configs.Config, process *libcontainer.Process) (int, error) {
	node, err := filepath.Abs(control.NodeDir(l.Node))
	if err != nil {
		return 0, err
	}
	if l.daemon, err = control.Connect(ctx, node); err != nil {
		return 0, err
	}
	seed, namespaces, err := control.Open.CallForFiles(ctx, l.daemon, l.Seed)
	if err != nil {
		return 0, err
	}
	shell, err := leanpool.FromFiles(namespaces)
	if err != nil {
		return 0, err
	}

	init, err := child.Create(ctx, child.Request{
		Root: container.Root, ID: container.ID, Spec: l.spec, Config: config, Process: process,
		Base: seed.Base, Shell: shell,
		Resume: func(s *stub.Process) (child.Resumed, error) {
			terms, err := json.Marshal(confine.TermsOf(config, process, s.Pid))
			if err != nil {
				return child.Resumed{}, err
			}
			request := control.ResumeRequest{Container: container, Pid: s.Pid, Eager: l.Eager, Confinement: terms}
			reply, err := control.Resume.Call(ctx, l.daemon, request, s.Control, s.Pidfd)
			return child.Resumed{
				Seed: seed.Ref, Engine: seed.Engine, Transport: seed.Transport,
				Node: node, TimeNamespace: reply.TimeNamespace,
			}, err
		},
	})
	if err != nil {
		return 0, err
	}
	init.Close()
	return init.Pid, nil
}

func (l *forked) Start(root, id string) error {
	return child.Start(root, id, func() (err error) {
		if l.daemon == nil {
			if l.daemon, err = control.Dial(l.Node); err != nil {
				return err
			}
		}
		defer l.daemon.Close()
		_, err = control.Start.Call(context.Background(), l.daemon, control.Container{Root: root, ID: id})
		return err
	})
}

// launcherOf returns the launcher that made an existing container.
func launcherOf(root string, c *libcontainer.Container) (launcher, error) {
	record, err := child.ReadRecord(root, c.ID())
	if record == nil {
		return &cold{container: c}, err
	}
	return &forked{Fork: Fork{Node: record.Node}}, nil
}
