// Package child builds the container around a stub, the lean way or the
// libcontainer way, and keeps its state where libcontainer finds it.
//
// A child gets exactly the isolation that a cold start of its bundle gets. What
// makes the stub a seed's program is the caller's business. Of runm, the package
// imports only lean, confine, procfs, stub, osthread and leanpool.
//
// A program that calls Create must hand its "init" command to libcontainer. If it
// lives long, it must also call runtime.LockOSThread in an init function: else
// libcontainer may leave the main thread, which /proc/self describes, in a
// container's mount namespace.
package child

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/moby/sys/userns"
	"github.com/opencontainers/cgroups"
	_ "github.com/opencontainers/cgroups/devices" // Managers need it to apply device rules.
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/configs/validate"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/lean"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/leanpool"
)

// The two ways into a child.
const (
	WayLean         = "lean"
	WayLibcontainer = "libcontainer"
)

// Request describes a child's container.
type Request struct {
	Root, ID string
	Spec     *specs.Spec
	// Config may be changed by Create.
	Config *configs.Config
	// Process has a ConsoleSocket, or stdio that is *os.File values, with nil
	// for /dev/null. As in a cold start, its user becomes their owner.
	Process *libcontainer.Process

	// Base is where the stub lives.
	Base uint64
	// Shell may be nil. Create uses the parts that fit, and always closes it.
	Shell *leanpool.Shell
	// Overlay gives the child its own overlay on its root, if that is writable.
	Overlay bool
	// Way is WayLibcontainer to force that way, or empty.
	Way string

	// Resume is called once the container is complete and its state directory
	// exists. The stub is PID 1 and root in its user namespace, with all
	// capabilities and no seccomp filter, but with the bundle's AppArmor profile
	// or SELinux label. It has its stdio and control socket, and may have other
	// descriptors. Resume leaves it confined, and waiting to be started.
	Resume func(*stub.Process) (Resumed, error)
	// KeepUpper, if set, takes over the overlay's upper layer just before Resume.
	KeepUpper func(*os.File)

	upper *os.File
}

// Resumed is what Resume made of the stub.
type Resumed struct {
	Seed, Engine, Transport string
	Node                    string // the node's directory
	TimeNamespace           bool   // The stub entered a new one, which exec must join.
}

// built is a complete container whose init is a stub, still privileged.
type built struct {
	stub   *stub.Process
	state  *libcontainer.State
	way    string
	pooled []string
	// remove undoes all but the state directory, once the stub is reaped.
	remove func() error
}

// WarmUp does the part of a first Create that depends on no bundle: it finds the
// cgroups, and has encoding/json study the types that are saved. That takes two
// milliseconds, which can pass beside other work.
func WarmUp() {
	if !cgroups.IsCgroup2UnifiedMode() {
		_, _ = hierarchyTops()
	}
	for _, v := range []any{new(unfinished), new(confine.Terms), new(libcontainer.State), new(fullRecord)} {
		_, _ = json.Marshal(v)
	}
}

// Qualifies returns nil if a bundle can go the lean way, and else the reason.
func Qualifies(spec *specs.Spec, config *configs.Config) error {
	return lean.Qualifies(spec, config)
}

// Create makes a container in the created state. The caller is the parent of
// the process, and closes it. On an error nothing is left.
func Create(ctx context.Context, r Request) (process *stub.Process, _ error) {
	err := r.create(ctx, func(dir string, b *built, resumed Resumed) error {
		process = b.stub
		err := markCreated(dir)
		if err == nil {
			err = r.save(dir, b, resumed)
		}
		if err != nil {
			return fmt.Errorf("unable to store init state: %w", err)
		}
		return r.Config.Hooks.Run(configs.Poststart, ociState(r.ID, r.Config, specs.StateCreated, b.stub.Pid))
	})
	if err != nil {
		return nil, err
	}
	return process, nil
}

// create builds the container and resumes the stub. Only then does it call finish to
// save any state: no exec can enter the container while its init is privileged.
func (r *Request) create(ctx context.Context, finish func(dir string, b *built, resumed Resumed) error) (retErr error) {
	defer r.Shell.Close()
	defer func() { r.upper.Close() }()
	if err := r.check(); err != nil {
		return err
	}
	r.Process = withRlimits(r.Config, r.Process)
	dir, err := makeStateDir(r.Root, r.ID)
	if err != nil {
		return err
	}
	build, err := r.pick(dir)
	if err != nil {
		return errors.Join(err, os.RemoveAll(dir))
	}
	// From here on a cold start has a container to delete if it fails.
	defer func() {
		if retErr != nil {
			stopped := ociState(r.ID, r.Config, specs.StateStopped, 0)
			retErr = errors.Join(retErr, os.RemoveAll(dir), r.Config.Hooks.Run(configs.Poststop, stopped))
		}
	}()

	b, err := build(ctx)
	if err != nil {
		return fmt.Errorf("unable to start container process: %w", r.blameProfile(err))
	}
	resumed, err := r.resume(b)
	if err == nil {
		err = finish(dir, b, resumed)
	}
	if err != nil {
		b.stub.Discard()
		return errors.Join(r.blameProfile(err), b.remove())
	}
	return nil
}

// check refuses what no child can have, and what a cold start would refuse.
func (r *Request) check() error {
	if r.Way != "" && r.Way != WayLibcontainer {
		return fmt.Errorf("cannot force the way %q: only %q can be forced", r.Way, WayLibcontainer)
	}
	if err := CheckBundle(r.Spec, len(r.Process.ExtraFiles) > 0); err != nil {
		return err
	}
	if _, err := stdioOf(r.Process); err != nil {
		return err
	}
	if err := validate.Validate(r.Config); err != nil {
		return err
	}
	return confine.Check(r.Config, r.Process)
}

// pick chooses the way, checks that the container's cgroup is free, and returns
// the function that builds it. That function leaves nothing if it fails.
func (r *Request) pick(dir string) (func(context.Context) (*built, error), error) {
	noteBlkioNames()
	if r.isLean() {
		return r.leanWay(dir)
	}
	return r.libcontainerWay(dir)
}

func (r *Request) isLean() bool {
	// In a user namespace mount flags are locked and devices can't be made.
	return r.Way == "" && !userns.RunningInUserNS() && Qualifies(r.Spec, r.Config) == nil
}

func (r *Request) hasHooks() bool {
	return slices.ContainsFunc(configs.KnownHookNames(), func(name string) bool { return r.Config.HasHook(configs.HookName(name)) })
}

func (r *Request) resume(b *built) (Resumed, error) {
	if err := r.checkKillable(b.stub); err != nil {
		return Resumed{}, err
	}
	if r.KeepUpper != nil {
		r.KeepUpper(r.upper)
		r.upper = nil
	}
	return r.Resume(b.stub)
}

// stdioOf returns a process's stdio, with nil for /dev/null.
func stdioOf(p *libcontainer.Process) (stdio [3]*os.File, err error) {
	for fd, stream := range []any{p.Stdin, p.Stdout, p.Stderr} {
		f, ok := stream.(*os.File)
		if !ok && stream != nil {
			return stdio, fmt.Errorf("a child's descriptor %d must be a file, not a %T", fd, stream)
		}
		stdio[fd] = f
	}
	return stdio, nil
}
