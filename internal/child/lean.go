package child

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/cgroups/manager"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/lean"
	"github.com/runm-project/runm/internal/procfs"
)

func (r *Request) leanWay(dir string) (func(context.Context) (*built, error), error) {
	stdio, err := stdioOf(r.Process)
	if err != nil {
		return nil, err
	}
	cgroup, pooled, err := r.claimCgroup()
	if err != nil {
		return nil, err
	}
	remove := cgroup.Destroy
	if !pooled && !r.Config.Cgroups.Systemd {
		// One that was there may have limits, which a second try at the container needs.
		fresh := maps.Clone(cgroup.GetPaths())
		maps.DeleteFunc(fresh, func(_, dir string) bool { return unix.Access(dir, unix.F_OK) == nil })
		remove = func() error { return cgroups.RemovePaths(fresh) }
	}
	if !pooled { // The next pool sweeps up those.
		if err := noteCgroup(dir, cgroup.GetPaths()); err != nil {
			return nil, err
		}
	}
	c := &lean.Container{
		State: *ociState(r.ID, r.Config, specs.StateCreating, 0), Config: r.Config, Process: r.Process,
		Stdio: stdio, Base: r.Base, Shell: r.Shell, Overlay: r.Overlay,
		Cgroup: cgroup, CgroupExists: pooled,
	}
	return func(ctx context.Context) (*built, error) {
		s, parts, err := lean.Build(ctx, c)
		r.upper = c.Upper
		if err != nil {
			return nil, errors.Join(err, remove())
		}
		state, err := leanState(c, s.Pid)
		if err != nil {
			s.Discard()
			return nil, errors.Join(err, remove())
		}
		if pooled {
			parts = append(parts, "cgroup")
		}
		return &built{stub: s, state: state, way: WayLean, pooled: parts, remove: remove}, nil
	}, nil
}

// claimCgroup returns the manager of the container's cgroup, which is the
// shell's if the bundle leaves the choice to us.
func (r *Request) claimCgroup() (_ cgroups.Manager, pooled bool, _ error) {
	config := r.Config.Cgroups
	if r.Shell != nil && r.Shell.Cgroup != nil && r.Spec.Linux.CgroupsPath == "" && !config.Systemd {
		m, err := manager.NewWithPaths(config, r.Shell.Cgroup.Paths)
		if err == nil {
			r.Shell.Cgroup = nil
		}
		return m, true, err
	}

	m, err := newManager(config)
	if err != nil {
		return nil, false, err
	}
	if m.Exists() {
		// systemd may be removing it as we look.
		pids, err := m.GetAllPids()
		if err != nil && !errors.Is(err, os.ErrNotExist) && !errors.Is(err, unix.ENODEV) {
			return nil, false, fmt.Errorf("unable to get cgroup PIDs: %w", err)
		}
		if len(pids) > 0 {
			return nil, false, fmt.Errorf("container's cgroup is not empty: %d process(es) found", len(pids))
		}
	}
	if state, err := m.GetFreezerState(); err != nil {
		return nil, false, fmt.Errorf("unable to get cgroup freezer state: %w", err)
	} else if state == cgroups.Frozen {
		return nil, false, errors.New("container's cgroup unexpectedly frozen")
	}
	return m, false, nil
}

// leanState returns what libcontainer would know of the container, had it built it.
func leanState(c *lean.Container, pid int) (*libcontainer.State, error) {
	stat, err := procfs.Process(pid).Stat()
	if err != nil {
		return nil, err
	}
	state := &libcontainer.State{
		BaseState:      libcontainer.BaseState{ID: c.State.ID, InitProcessPid: pid, InitProcessStartTime: stat.StartTime()},
		CgroupPaths:    c.Cgroup.GetPaths(),
		NamespacePaths: make(map[configs.NamespaceType]string),
	}
	for _, kind := range configs.NamespaceTypes() {
		if configs.IsNamespaceSupported(kind) {
			state.NamespacePaths[kind] = (&configs.Namespace{Type: kind}).GetPath(pid)
		}
	}
	state.ExternalDescriptors, err = describeStdio(c.Stdio)
	return state, err
}

func describeStdio(stdio [3]*os.File) (names []string, err error) {
	names = []string{os.DevNull, os.DevNull, os.DevNull}
	for fd, f := range stdio {
		if f == nil {
			continue
		}
		if names[fd], err = os.Readlink(procfs.Self.FD(int(f.Fd()))); err != nil {
			return nil, err
		}
	}
	return names, nil
}
