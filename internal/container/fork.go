package container

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"

	"github.com/runm-project/runm/internal/annotation"
	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/leanpool"
)

// Fork is the seed that one container resumes from.
type Fork struct {
	// Optional lets the container start cold if it can't be forked, or if the
	// seed is of another image, command or user.
	Optional bool

	seed  control.Seed
	eager bool

	opened func() error // The rest is set once this has returned.
	node   string
	daemon *control.Conn
	reply  control.OpenReply
	shell  *leanpool.Shell
}

// OpenSeed asks a node for a seed and a shell, while the caller reads its
// bundle. An error comes when the container is created.
func OpenSeed(node string, seed control.Seed, eager bool) *Fork {
	node, err := filepath.Abs(control.NodeDir(node))
	f := &Fork{seed: seed, eager: eager, node: node}
	f.opened = sync.OnceValue(func() error {
		if err != nil {
			return err
		}
		return f.open(context.Background())
	})
	go func() { _ = f.opened() }()
	go child.WarmUp()
	return f
}

// suits says why an optional fork is not for this container, if it is not.
func (f *Fork) suits(opts Options) error {
	if err := f.opened(); err != nil {
		return err
	}
	spec := opts.Spec
	if err := child.CheckBundle(spec, opts.inherits()); err != nil {
		return err
	}
	if user := spec.Process.User; user.UID != f.reply.UID || user.GID != f.reply.GID {
		return fmt.Errorf("its seed is of the user %d:%d", f.reply.UID, f.reply.GID)
	}
	if spec.Root == nil {
		return errors.New("the bundle has no root")
	}
	rootfs := spec.Root.Path
	if !filepath.IsAbs(rootfs) {
		rootfs = filepath.Join(opts.Bundle, rootfs)
	}
	program, err := annotation.Program(rootfs, spec.Process.Args)
	if err == nil && program != f.reply.Program {
		err = errors.New("its seed is of another image or command")
	}
	return err
}

// createOrCold is create for an optional fork.
func createOrCold(opts Options) (*launch, error) {
	f := opts.Fork
	err := f.suits(opts)
	if err == nil {
		var l *launch
		if l, err = create(opts); err == nil {
			return l, nil
		}
		// A terminal can be sent only once, and a root that has the parent's
		// files is no place for a cold start.
		if opts.Spec.Process.Terminal || f.reply.WritesRoot {
			return nil, fmt.Errorf("%w; it is too late to start cold, so reclaim the seed or give fork-auto another name", err)
		}
	}
	logrus.Warnf("container %s starts cold, not from %s: %v", opts.ID, f.seed.Word, err)
	if f.daemon == nil { // There is none to make a fork socket either.
		opts.Publish = nil
	} else {
		f.daemon.Close()
	}
	_ = f.shell.Close() // It has no cgroup, so nothing can fail.
	opts.Fork = nil
	return create(opts)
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
	if err := l.opened(); err != nil {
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
			request.Program = control.Program{Args: process.Args, Env: process.Env}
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
	return child.Start(root, id, func() error {
		return control.StartChild(context.Background(), l.node, l.daemon, control.Container{Root: root, ID: id})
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
