package node

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/utils"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/annotation"
	"github.com/runm-project/runm/internal/bundle"
	"github.com/runm-project/runm/internal/capture"
	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

// parent is a container that is about to be prepared.
type parent struct {
	capture.Parent
	blueprint      *blueprint
	scope, program string
	memoryLimit    int64
	// seed is its own, if it is a child. The caller releases it.
	seed *seed
}

func (n *node) loadParent(container control.Container) (*parent, error) {
	state, err := runningState(container)
	if err != nil {
		return nil, err
	}
	config := &state.Config
	p := new(parent)

	c := n.children.find(container)
	if c != nil {
		p.blueprint = c.blueprint
	} else if record, err := child.ReadRecord(container.Root, container.ID); err != nil {
		return nil, err
	} else if record != nil {
		return nil, fmt.Errorf("it is a child whose memory another daemon serves; prepare it with --node %s", record.Node)
	}
	dir, annotations := utils.Annotations(config.Labels)
	p.scope = annotation.Scope(dir, annotations)
	if p.blueprint == nil {
		spec, err := bundle.Recall(filepath.Join(container.Root, container.ID), dir)
		if err != nil {
			return nil, fmt.Errorf("read its configuration: %w", err)
		}
		p.blueprint = newBlueprint(dir, spec, bundle.Options{
			SystemdCgroup: config.Cgroups.Systemd, NoPivot: config.NoPivotRoot, NoNewKeyring: config.NoNewKeyring,
		})
	}

	spec := p.blueprint.spec.Process
	if p.program, err = annotation.Program(config.Rootfs, spec.Args); err != nil {
		// Its root's path has gone, so it is like no other container.
		p.program = fmt.Sprint("process ", state.InitProcessPid, " of ", state.InitProcessStartTime)
	}
	if limits := config.Cgroups.Resources; limits != nil {
		p.memoryLimit = limits.Memory
	}
	process, err := bundle.Process(spec)
	if err != nil {
		return nil, err
	}
	p.Parent = capture.Parent{
		Parent:    descriptor.Parent{ID: container.ID, Args: spec.Args, Cwd: spec.Cwd, UID: spec.User.UID, GID: spec.User.GID},
		Pid:       state.InitProcessPid,
		StartTime: state.InitProcessStartTime,
		Cgroups:   state.CgroupPaths,
		Stdio:     state.ExternalDescriptors,
		Creds:     confine.CredsOf(config, process),
		Limits:    make(map[int]unix.Rlimit),
		Tmpfs:     confine.OwnTmpfs(config, state.InitProcessPid),
		Umask:     0o022,
		Seccomp:   config.Seccomp != nil,
		SharedIPC: confine.SharesIPC(config),
		Profile:   spec.ApparmorProfile,
		Budget:    machineBudget(),
	}
	if config.Umask != nil {
		p.Umask = *config.Umask
	}
	if err := p.noteSettings(config, spec); err != nil {
		return nil, err
	}
	for _, l := range process.Rlimits {
		p.Limits[l.Type] = unix.Rlimit{Cur: l.Soft, Max: l.Hard}
	}

	if c != nil {
		if !c.seed.use() {
			return nil, libcontainer.ErrNotRunning
		}
		p.seed, p.Upper, p.Unfilled = c.seed, c.upper, c.files.Unfilled
		p.Seed = &capture.Ancestor{
			Layers: c.seed.descriptor.Layers, Overlays: c.seed.descriptor.Overlays,
			Memory: c.seed.memory, Child: c.memory, Stub: stub.Arena(c.seed.base),
		}
	}
	return p, nil
}

// noteSettings records those that its bundle gave it.
func (p *parent) noteSettings(config *configs.Config, process *specs.Process) error {
	p.OOMScore = process.OOMScoreAdj
	if config.Personality != nil {
		p.Personality = uint32(config.Personality.Domain)
	}
	if io := process.IOPriority; io != nil {
		const classShift = 13
		classes := []specs.IOPriorityClass{1: specs.IOPRIO_CLASS_RT, specs.IOPRIO_CLASS_BE, specs.IOPRIO_CLASS_IDLE}
		p.IOPriority = slices.Index(classes, io.Class)<<classShift | io.Priority
	}
	if process.Scheduler != nil {
		attr, err := configs.ToSchedAttr(process.Scheduler)
		if err != nil {
			return err
		}
		p.Scheduler = *attr
	}
	return nil
}

func runningState(container control.Container) (*libcontainer.State, error) {
	// Its state and configuration are its user's word, and root must not act on that.
	var dir unix.Stat_t
	if unix.Stat(filepath.Join(container.Root, container.ID), &dir) == nil && dir.Uid != 0 {
		return nil, fmt.Errorf("it is a rootless container of user %d, and its children would be root's; start the parent as root", dir.Uid)
	}
	c, err := libcontainer.Load(container.Root, container.ID)
	if err != nil {
		return nil, err
	}
	status, err := c.Status()
	switch {
	case err != nil:
		return nil, err
	case status == libcontainer.Paused:
		return nil, errors.New("the container is paused; resume it first")
	case status == libcontainer.Created:
		return nil, fmt.Errorf("%w: it has only been created; start it first", libcontainer.ErrNotRunning)
	case status != libcontainer.Running:
		return nil, fmt.Errorf("%w: it has stopped", libcontainer.ErrNotRunning)
	}
	return c.State()
}
