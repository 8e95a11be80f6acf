// Package lean builds a container around a stub without libcontainer's init.
//
// One thread enters the container's namespaces, spawns the stub there, and makes
// the mounts from outside the pid namespace. The stub makes only the calls that
// must come from inside. Steps come in the order of a cold start wherever a hook
// or the container could tell. Of runm, the package imports only stub, osthread
// and leanpool.
package lean

import (
	"context"
	"fmt"
	"os"
	"sync"
	"syscall"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/leanpool"
)

// Container is what to build. Its configuration is valid, and Qualifies.
type Container struct {
	State   specs.State // what hooks are told, but for the pid
	Config  *configs.Config
	Process *libcontainer.Process // with every rlimit to set
	Stdio   [3]*os.File           // nil for /dev/null
	Base    uint64
	Shell   *leanpool.Shell // may be nil; only its namespaces are used
	Overlay bool
	// Upper is set by Build to the overlay's upper layer, even if it then fails.
	Upper *os.File

	Cgroup       cgroups.Manager
	CgroupExists bool
}

// builder holds one Build. Its methods run on the thread that is in the
// container's namespaces, unless they say otherwise.
type builder struct {
	*Container
	ctx    context.Context
	stub   *stub.Process
	pooled []string

	proc int // the machine's /proc
	root root

	// Work that goes on beside the thread. Each function waits for its part.
	background sync.WaitGroup
	cgroupMade func() error
	limitsSet  func() error
	enrolled   func() error

	// cgroupPaths is read from the manager early: it locks them while it works.
	cgroupPaths map[string]string

	fds []int // closed at the end
}

// Build returns a stub that is the init of a complete container, still with all
// its privileges, and the names of the shell's parts that it used. If it fails
// it leaves only the cgroup, for the caller to destroy.
func Build(ctx context.Context, c *Container) (_ *stub.Process, pooled []string, _ error) {
	b := &builder{Container: c, ctx: ctx, cgroupPaths: c.Cgroup.GetPaths()}
	b.startCgroup()
	err := osthread.Run(b.build)
	if err != nil && b.stub != nil {
		b.stub.Kill()
	}
	b.background.Wait()
	for _, fd := range b.fds {
		unix.Close(fd)
	}
	if err != nil {
		if b.stub != nil {
			b.stub.Discard()
		}
		return nil, nil, err
	}
	return b.stub, b.pooled, nil
}

func (b *builder) build() error {
	for _, step := range []func() error{
		b.enterNamespaces,
		b.spawn,
		b.prepareRoot,
		b.mountAll,
		b.populateDev,
		b.runHooks,
		b.pivot,
		b.makeCwd,
		b.setUpProcess,
		b.sealMounts,
		b.setNames,
		b.setSysctls,
		b.protectPaths,
		b.maskPaths,
		b.setRlimits,
		b.awaitCgroup,
		b.enterProfile,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// spawn starts the stub, which boots while the thread goes on.
func (b *builder) spawn() (err error) {
	stdio := b.Stdio
	var null *os.File
	for fd := range stdio {
		if stdio[fd] != nil {
			continue
		}
		if null == nil {
			if null, err = os.OpenFile(os.DevNull, os.O_RDWR, 0); err != nil {
				return err
			}
			defer null.Close()
		}
		stdio[fd] = null
	}
	attr := syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWPID, Setsid: true}
	if !b.Config.Cgroups.Systemd {
		if err := b.bornInCgroup(&attr); err != nil {
			return err
		}
	}
	if b.stub, err = stub.Spawn(b.Base, stdio, attr); err != nil {
		return err
	}
	if b.Config.Cgroups.Systemd {
		b.makeCgroup(b.stub.Pid)
	}
	b.setLimits()
	return b.setOOMScore()
}

// run has the stub run a program, once it is through with enroll's.
func (b *builder) run(p *stub.Program) error {
	if b.enrolled != nil {
		if err := b.enrolled(); err != nil {
			return err
		}
	}
	_, err := b.stub.Run(b.ctx, p)
	return err
}

// start runs f beside the thread, in runm's own namespaces, and returns a
// function that waits for its result.
func (b *builder) start(f func() error) (wait func() error) {
	var err error
	done := make(chan struct{})
	b.background.Go(func() {
		defer close(done)
		err = f()
	})
	return func() error {
		<-done
		return err
	}
}

// open opens a path of the machine's until the end of the Build.
func (b *builder) open(path string, flags int) (int, error) {
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, &os.PathError{Op: "open", Path: path, Err: err}
	}
	b.fds = append(b.fds, fd)
	return fd, nil
}

// writeProc writes to a file of the machine's /proc.
func (b *builder) writeProc(path, value string) error {
	fd, err := unix.Openat2(b.proc, path, &unix.OpenHow{
		Flags:   unix.O_WRONLY | unix.O_CLOEXEC,
		Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_NO_XDEV,
	})
	if err == nil {
		_, err = unix.Write(fd, []byte(value))
		unix.Close(fd)
	}
	if err != nil {
		return fmt.Errorf("write %q to /proc/%s: %w", value, path, err)
	}
	return nil
}
