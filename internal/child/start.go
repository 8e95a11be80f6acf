package child

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/cgroups/manager"
	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

// Start takes a child from created to running. It runs the startContainer hooks,
// and then calls release, which lets the stub go. A hook that fails ends the child.
func Start(root, id string, release func() error) error {
	dir, err := stateDir(root, id)
	if err != nil {
		return err
	}
	unlock, err := lock(dir)
	if err != nil {
		return err
	}
	defer unlock()

	record, err := readRecord(dir)
	if err != nil {
		return err
	}
	if record == nil {
		return fmt.Errorf("container %s is not a child", id)
	}
	fifo := filepath.Join(dir, fifoFile)
	if err := record.checkCreated(fifo); err != nil {
		return err
	}
	if record.HookProcess != nil {
		if err := record.HookProcess.runHooks(root, id); err != nil {
			return err
		}
	}
	if err := release(); err != nil {
		return err
	}
	return MarkStarted(root, id)
}

// MarkStarted is the last step of Start.
func MarkStarted(root, id string) error {
	// The child may have ended, and been deleted, already.
	if err := os.Remove(filepath.Join(root, id, fifoFile)); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// lock makes two starts of one container take turns.
func lock(dir string) (unlock func(), err error) {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) {
		return nil, libcontainer.ErrNotExist
	}
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: dir, Err: err}
	}
	if err := unix.Flock(fd, unix.LOCK_EX); err != nil {
		unix.Close(fd)
		return nil, &os.PathError{Op: "flock", Path: dir, Err: err}
	}
	return func() { unix.Close(fd) }, nil
}

// checkCreated refuses the other states in runc's words.
func (r *fullRecord) checkCreated(fifo string) error {
	m, err := manager.NewWithPaths(&cgroups.Cgroup{Resources: new(cgroups.Resources)}, r.Cgroups)
	if err != nil {
		return err
	}
	freezer, err := m.GetFreezerState()
	switch {
	case err != nil:
		return err
	case freezer == cgroups.Frozen:
		return errors.New("cannot start a container in the paused state")
	case !r.alive():
		return errors.New("cannot start a container that has stopped")
	case unix.Access(fifo, unix.F_OK) != nil:
		return errors.New("cannot start an already running container")
	}
	return nil
}

// hookProcess is the part of the bundle's process that a startContainer hook
// inherits in a cold start, and that libcontainer's saved configuration lacks.
type hookProcess struct {
	UID             int              `json:"uid"`
	GID             int              `json:"gid"`
	Groups          []int            `json:"groups"`
	Env             []string         `json:"env"`
	Cwd             string           `json:"cwd"`
	Rlimits         []configs.Rlimit `json:"rlimits"`
	AppArmorProfile string           `json:"apparmorProfile"`
}

func hookProcessOf(p *libcontainer.Process) *hookProcess {
	return &hookProcess{p.UID, p.GID, p.AdditionalGroups, p.Env, p.Cwd, p.Rlimits, p.AppArmorProfile}
}

func (h *hookProcess) runHooks(root, id string) error {
	container, err := libcontainer.Load(root, id)
	if err != nil {
		return err
	}
	config := container.Config()
	state, err := json.Marshal(ociState(id, &config, specs.StateCreated, 1))
	if err != nil {
		return err
	}
	for i, hook := range config.Hooks[configs.StartContainer] {
		// Only commands survive in a saved configuration.
		if err := h.run(container, hook.(configs.CommandHook).Command, state); err != nil {
			_ = container.Signal(unix.SIGKILL) // It may be dead already.
			return fmt.Errorf("error running %s hook #%d: %w", configs.StartContainer, i, err)
		}
	}
	return nil
}

// run runs a hook as an exec. libcontainer takes a program from its first
// argument, so that is the hook's path whatever the bundle says.
func (h *hookProcess) run(container *libcontainer.Container, hook *configs.Command, state []byte) error {
	var stdout, stderr bytes.Buffer
	p := &libcontainer.Process{
		Args: append([]string{hook.Path}, hook.Args[min(1, len(hook.Args)):]...), Env: hook.Env, Cwd: h.Cwd,
		UID: h.UID, GID: h.GID, AdditionalGroups: h.Groups, Rlimits: h.Rlimits, AppArmorProfile: h.AppArmorProfile,
		Stdin: bytes.NewReader(state), Stdout: &stdout, Stderr: &stderr,
	}
	if len(p.Env) == 0 {
		p.Env = h.Env
	}
	if err := container.Start(p); err != nil {
		return err
	}
	inTime := func() bool { return true }
	if hook.Timeout != nil {
		inTime = time.AfterFunc(*hook.Timeout, func() { _ = p.Signal(unix.SIGKILL) }).Stop
	}
	_, err := p.Wait()
	if !inTime() {
		return fmt.Errorf("hook ran past specified timeout of %.1fs", hook.Timeout.Seconds())
	}
	if err != nil {
		return fmt.Errorf("%w, stdout: %s, stderr: %s", err, &stdout, &stderr)
	}
	return nil
}
