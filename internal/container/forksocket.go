package container

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"github.com/sirupsen/logrus"

	"github.com/runm-project/runm/internal/control"
)

const forkSocketEnv = "RUNM_FORK_SOCKET"

// Publish is the name under which a container may prepare itself.
type Publish struct {
	Node, Name, Scope string
	// Optional lets it start without a fork socket, if it can't be given one.
	Optional bool
}

// withForkSocket returns a copy of spec that has a fork socket. The daemon keeps
// the socket if the container exists when done is called.
func (p *Publish) withForkSocket(container control.Container, spec *specs.Spec) (_ *specs.Spec, done func(), _ error) {
	dir, done, err := p.offer(container)
	if err == nil {
		return withSocketDir(spec, dir, forkSocketEnv, forkSocketPath(spec)), done, nil
	}
	err = fmt.Errorf("cannot let it prepare itself as %s: %w", p.Name, err)
	if !p.Optional {
		return nil, nil, err
	}
	logrus.Warnf("container %s: %v", container.ID, err)
	return spec, func() {}, nil
}

func (p *Publish) offer(container control.Container) (dir string, done func(), _ error) {
	ctx := context.Background()
	daemon, err := control.Connect(ctx, p.Node)
	if err != nil {
		return "", nil, err
	}
	reply, err := control.Offer.Call(ctx, daemon, control.OfferRequest{Container: container, Name: p.Name, Scope: p.Scope})
	if err != nil {
		daemon.Close()
		return "", nil, err
	}
	return reply.Dir, daemon.Close, nil
}

// forkSocketPath keeps clear of a volume at /run, which may be read-only, and in
// which the mount point would stay behind.
func forkSocketPath(spec *specs.Spec) string {
	dir := "/run"
	if slices.ContainsFunc(spec.Mounts, func(m specs.Mount) bool {
		at := filepath.Join("/", m.Destination)
		return (at == "/run" || at == "/var/run") && m.Type != "tmpfs"
	}) {
		dir = "/dev"
	}
	return filepath.Join(dir, "runm-fork", control.ForkSocketFile)
}

// withSocketDir returns a copy of spec in which dir holds the socket at path,
// and the variable env names it.
func withSocketDir(spec *specs.Spec, dir, env, path string) *specs.Spec {
	changed, process := *spec, *spec.Process
	changed.Process = &process
	process.Env = append(slices.Clip(process.Env), env+"="+path)
	changed.Mounts = append(slices.Clip(spec.Mounts), specs.Mount{
		Source:      dir,
		Destination: filepath.Dir(path),
		Options:     []string{"bind", "nosuid", "noexec", "nodev", "ro"},
	})
	return &changed
}
