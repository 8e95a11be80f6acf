package container

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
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

// Fork is the seed that one container resumes from.
type Fork struct {
	seed  control.Seed
	eager bool

	opened chan error // The rest is set once this has spoken.
	node   string
	daemon *control.Conn
	reply  control.OpenReply
	shell  *leanpool.Shell
}

// OpenSeed asks a node for a seed and a shell, while the caller reads its
// bundle. An error comes when the container is created.
func OpenSeed(node string, seed control.Seed, eager bool) *Fork {
	f := &Fork{seed: seed, eager: eager, opened: make(chan error, 1)}
	var err error
	if f.node, err = filepath.Abs(control.NodeDir(node)); err != nil {
		f.opened <- err
		return f
	}
	go func() { f.opened <- f.open(context.Background()) }()
	return f
}

func (f *Fork) open(ctx context.Context) (err error) {
	if f.daemon, err = control.Connect(ctx, f.node); err != nil {
		return err
	}
	var namespaces []*os.File
	if f.reply, namespaces, err = control.Open.CallForFiles(ctx, f.daemon, f.seed); err != nil {
		return err
	}
	f.shell, err = leanpool.FromFiles(namespaces)
	return err
}

// forked is the launcher of a child. It builds the container here, so that the
// child descends from the caller, and has the daemon give it its program.
type forked struct {
	*Fork
	spec *specs.Spec
}

func (l *forked) Create(root, id string, config *configs.Config, process *libcontainer.Process) (int, error) {
	pid, err := l.create(context.Background(), control.Container{Root: root, ID: id}, config, process)
	if err != nil {
		return 0, fmt.Errorf("cannot fork from %s: %w", ref.Redact(l.seed.Word), err)
	}
	return pid, nil
}

func (l *forked) create(ctx context.Context, container control.Container, config *configs.Config, process *libcontainer.Process) (int, error) {
	if err := <-l.opened; err != nil {
		return 0, err
	}
	init, err := child.Create(ctx, child.Request{
		Root: container.Root, ID: container.ID, Spec: l.spec, Config: config, Process: process,
		Base: l.reply.Base, Shell: l.shell,
		Resume: func(s *stub.Process) (child.Resumed, error) {
			terms, err := json.Marshal(confine.TermsOf(config, process, s.Pid))
			if err != nil {
				return child.Resumed{}, err
			}
			request := control.ResumeRequest{Container: container, Pid: s.Pid, Eager: l.eager, Confinement: terms}
			reply, err := control.Resume.Call(ctx, l.daemon, request, s.Control, s.Pidfd)
			return child.Resumed{
				Seed: l.reply.Ref, Engine: l.reply.Engine, Transport: l.reply.Transport,
				Node: l.node, TimeNamespace: reply.TimeNamespace,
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
			if l.daemon, err = control.Dial(l.node); err != nil {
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
	return &forked{Fork: &Fork{node: record.Node}}, nil
}
