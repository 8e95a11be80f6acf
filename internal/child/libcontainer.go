package child

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/lean"
	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/stub"
)

// buildRoot, in the state directory, is the state root under which libcontainer
// builds the container. What it saves there is loosened, and no exec may find it.
const buildRoot = "build"

func (r *Request) libcontainerWay(dir string) (func(context.Context) (*built, error), error) {
	// Without a real /proc, the root would choose what runs with all capabilities.
	isProc := func(m *configs.Mount) bool { return m.Device == "proc" && filepath.Join("/", m.Destination) == "/proc" }
	if !slices.ContainsFunc(r.Config.Mounts, isProc) {
		return nil, errors.New(`this child's bundle needs a mount of type "proc" at /proc`)
	}
	cgroup, err := newManager(r.Config.Cgroups)
	if err == nil {
		err = noteCgroup(dir, cgroup.GetPaths())
	}
	if err != nil {
		return nil, err
	}
	root := filepath.Join(dir, buildRoot)
	container, err := libcontainer.Create(root, r.ID, r.loosenedConfig())
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context) (*built, error) {
		s, err := r.startStub(container)
		if err != nil {
			return nil, errors.Join(err, container.Destroy())
		}
		state, err := container.State()
		if err == nil {
			err = r.handOverStdio(ctx, s)
		}
		if err == nil {
			err = os.RemoveAll(root)
		}
		if err != nil {
			s.Discard()
			return nil, errors.Join(err, container.Destroy())
		}
		return &built{stub: s, state: state, way: WayLibcontainer, remove: container.Destroy}, nil
	}, nil
}

// loosenedConfig leaves out what Resume applies, and the hooks that come later.
func (r *Request) loosenedConfig() *configs.Config {
	config := *r.Config
	config.Capabilities, config.Seccomp, config.NoNewPrivileges = nil, nil, false
	config.Hooks = maps.Clone(config.Hooks)
	for _, name := range []configs.HookName{configs.StartContainer, configs.Poststart, configs.Poststop} {
		delete(config.Hooks, name)
	}
	if r.Overlay {
		// These belong in our own mount namespace, not the overlay's.
		for _, name := range []configs.HookName{configs.Prestart, configs.CreateRuntime} {
			if r.Config.HasHook(name) {
				config.Hooks[name] = configs.HookList{configs.NewFunctionHook(func(s *specs.State) error {
					return osthread.Run(func() error { return r.Config.Hooks.Run(name, s) })
				})}
			}
		}
	}
	return &config
}

// loosenedProcess runs the stub as root with all capabilities.
func (r *Request) loosenedProcess(control, exe *os.File) *libcontainer.Process {
	p := *r.Process
	p.Init, p.Args, p.Env, p.ExtraFiles = true, []string{stub.Path}, []string{"HOME=/"}, []*os.File{control, exe}
	p.UID, p.GID, p.AdditionalGroups, p.Capabilities, p.NoNewPrivileges = 0, 0, nil, nil, nil

	// To os/exec, a nil *os.File is a closed descriptor and not /dev/null.
	var none *os.File
	if p.Stdin == none {
		p.Stdin = nil
	}
	if p.Stdout == none {
		p.Stdout = nil
	}
	if p.Stderr == none {
		p.Stderr = nil
	}
	return &p
}

func (r *Request) startStub(container *libcontainer.Container) (*stub.Process, error) {
	exe, err := stub.Executable(r.Base)
	if err != nil {
		return nil, err
	}
	defer exe.Close()
	control, theirs, err := stub.Socketpair()
	if err != nil {
		return nil, err
	}
	defer theirs.Close()

	process := r.loosenedProcess(theirs, exe)
	s := &stub.Process{Base: r.Base, Control: control}
	err = r.inRoot(func() error { return container.Run(process) })
	if err == nil {
		s.Pid, err = process.Pid()
	}
	var pidfd int
	if err == nil {
		pidfd, err = unix.PidfdOpen(s.Pid, 0)
	}
	if err != nil {
		// libcontainer has reaped a process that it couldn't set up, but not
		// one that failed later.
		if process.Signal(unix.SIGKILL) == nil {
			_, _ = process.Wait()
		}
		control.Close()
		return nil, err
	}
	s.Pidfd = os.NewFile(uintptr(pidfd), "pidfd")
	return s, nil
}

// inRoot calls start where the root's path leads to the child's root.
func (r *Request) inRoot(start func() error) error {
	if !r.Overlay || r.Config.Readonlyfs {
		return start()
	}
	return osthread.Run(func() error {
		if err := unix.Unshare(unix.CLONE_FS | unix.CLONE_NEWNS); err != nil {
			return fmt.Errorf("make a mount namespace for the overlay: %w", err)
		}
		var err error
		if r.upper, err = lean.Overlay(r.Config.Rootfs); err != nil {
			return err
		}
		return start()
	})
}

// handOverStdio gives the stdio to the bundle's user: libcontainer gave it to
// root. The reply also shows that the stub was executed.
func (r *Request) handOverStdio(ctx context.Context, s *stub.Process) error {
	p := s.Program()
	if r.Process.UID != 0 {
		stdio, err := stdioOf(r.Process)
		if err != nil {
			return err
		}
		for fd, f := range stdio {
			if r.Process.ConsoleSocket != nil || !lean.IsNull(f) {
				lean.GiveStdio(p, fd, r.Process.UID)
			}
		}
	}
	_, err := s.Run(ctx, p)
	return err
}
