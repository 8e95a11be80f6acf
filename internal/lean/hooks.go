package lean

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/utils"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

// runHooks runs the hooks that come between the mounts and pivot_root.
func (b *builder) runHooks() error {
	if !b.Config.HasHook(configs.Prestart, configs.CreateRuntime, configs.CreateContainer) {
		return nil
	}
	if err := b.awaitCgroup(); err != nil {
		return err
	}
	state := b.State
	state.Pid = b.stub.Pid
	err := b.start(func() error {
		// Hooks must not get what our own caller left open.
		if err := utils.CloseExecFrom(3); err != nil {
			return err
		}
		if err := b.Config.Hooks.Run(configs.Prestart, &state); err != nil {
			return err
		}
		return b.Config.Hooks.Run(configs.CreateRuntime, &state)
	})()
	if err != nil || !b.Config.HasHook(configs.CreateContainer) {
		return err
	}

	state.Pid = 1
	input, err := json.Marshal(state)
	if err != nil {
		return err
	}
	// This moves only the processes that the thread goes on to start.
	if err := unix.Setns(int(b.stub.Pidfd.Fd()), unix.CLONE_NEWPID); err != nil {
		return fmt.Errorf("enter the pid namespace: %w", err)
	}
	for i, hook := range b.Config.Hooks[configs.CreateContainer] {
		command, ok := hook.(configs.CommandHook)
		if !ok {
			return fmt.Errorf("%s hook #%d is not a command", configs.CreateContainer, i)
		}
		if err := b.runInside(command.Command, input); err != nil {
			return fmt.Errorf("error running %s hook #%d: %w", configs.CreateContainer, i, err)
		}
	}
	return nil
}

// runInside runs a hook as the container's init would. A second stub gets into
// the container's cgroup and the rest, and then executes it.
func (b *builder) runInside(hook *configs.Command, input []byte) error {
	var stdio [3]*os.File
	for i, content := range [][]byte{input, nil, nil} {
		f, err := memoryFile(content)
		if err != nil {
			return err
		}
		defer f.Close()
		stdio[i] = f
	}
	var attr syscall.SysProcAttr
	if err := b.bornInCgroup(&attr); err != nil {
		return err
	}
	s, err := stub.Spawn(b.Base, stdio, attr)
	if err != nil {
		return err
	}
	defer s.Discard()

	ctx := b.ctx
	if hook.Timeout != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, *hook.Timeout, fmt.Errorf("hook ran past specified timeout of %.1fs", hook.Timeout.Seconds()))
		defer cancel()
	}
	if err := b.execute(ctx, s, hook); err != nil {
		return err
	}
	if err = wait(ctx, s); err != nil && ctx.Err() == nil {
		return fmt.Errorf("%w, stdout: %s, stderr: %s", err, contents(stdio[1]), contents(stdio[2]))
	}
	return err
}

func (b *builder) execute(ctx context.Context, s *stub.Process, hook *configs.Command) error {
	root, err := dupFile(b.root.fd)
	if err != nil {
		return err
	}
	defer root.Close()

	p := s.Program()
	b.joinV1(p)
	if b.Config.Namespaces.Contains(configs.NEWCGROUP) {
		p.Call("enter the cgroup namespace", unix.SYS_SETNS, p.Pass(b.stub.Pidfd), unix.CLONE_NEWCGROUP)
	}
	resetAffinity(p)
	b.joinKeyring(p)
	p.Call("enter the root", unix.SYS_FCHDIR, p.Pass(root))
	p.Pause()
	args := hook.Args
	if len(args) == 0 {
		args = []string{hook.Path}
	}
	p.Exec(hook.Path, args, hook.Env)
	if _, err := s.Run(ctx, p); err != nil {
		return err
	}
	return s.Release(ctx)
}

// wait reaps a hook, which it kills when ctx ends.
func wait(ctx context.Context, s *stub.Process) error {
	process, err := os.FindProcess(s.Pid)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = process.Kill() })()
	state, err := process.Wait()
	switch {
	case err != nil || state.Success():
		return err
	case ctx.Err() != nil:
		return context.Cause(ctx)
	}
	return errors.New(state.String())
}

func memoryFile(content []byte) (*os.File, error) {
	fd, err := unix.MemfdCreate("hook", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	f := os.NewFile(uintptr(fd), "hook")
	if _, err := f.WriteAt(content, 0); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// contents returns the start of a hook's output, for an error.
func contents(f *os.File) []byte {
	data, _ := io.ReadAll(io.NewSectionReader(f, 0, 64<<10))
	return data
}
