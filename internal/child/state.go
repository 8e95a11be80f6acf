package child

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/runc/libcontainer"
	"github.com/opencontainers/runc/libcontainer/configs"
	"github.com/opencontainers/runc/libcontainer/utils"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

// The files of a state directory.
const (
	stateFile  = "state.json" // libcontainer's
	fifoFile   = "exec.fifo"  // To libcontainer, a container that has one is created.
	recordFile = "fork.json"
)

const recordVersion = 1

// Record says how a child came to be.
type Record struct {
	Version   int      `json:"version"`
	Seed      string   `json:"seed"`
	Way       string   `json:"way"`
	Pooled    []string `json:"pooled"` // of "network", "ipc", "uts", "cgroup" and "process"
	Engine    string   `json:"engine"`
	Transport string   `json:"transport"`
	Node      string   `json:"node"`
}

// fullRecord adds what spares Start and Destroy the cost of loading the container.
type fullRecord struct {
	Record
	Pid       int               `json:"pid"`
	StartTime uint64            `json:"startTime"`
	Cgroups   map[string]string `json:"cgroups"`
	// Plain means that to delete the container is only to remove directories.
	Plain bool `json:"plain"`
	// HookProcess is how startContainer hooks run, if there are any.
	HookProcess *hookProcess `json:"hookProcess,omitempty"`
}

// ReadRecord returns a child's record, or nil if the container is no child.
func ReadRecord(root, id string) (*Record, error) {
	dir, err := stateDir(root, id)
	if err != nil {
		return nil, err
	}
	record, err := readRecord(dir)
	if record == nil {
		return nil, err
	}
	return &record.Record, nil
}

func readRecord(dir string) (*fullRecord, error) {
	path := filepath.Join(dir, recordFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var record fullRecord
	// The version is read even if a later field is of another type.
	if err := json.Unmarshal(data, &record); err != nil && record.Version <= recordVersion {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if record.Version != recordVersion {
		return nil, otherVersion(path, record.Version)
	}
	return &record, nil
}

func otherVersion(path string, version int) error {
	return fmt.Errorf("%s has version %d, and this runm reads version %d; use the runm that made the container", path, version, recordVersion)
}

// alive reports whether the child's init has yet to exit.
func (r *fullRecord) alive() bool {
	stat, err := procfs.Process(r.Pid).Stat()
	return err == nil && stat.StartTime() == r.StartTime && stat.State != 'Z' && stat.State != 'X'
}

// stateDir takes the ids that libcontainer takes.
func stateDir(root, id string) (string, error) {
	if root == "" {
		return "", errors.New("root not set")
	}
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_+-."
	if id == "" || id == "." || id == ".." || strings.Trim(id, allowed) != "" {
		return "", libcontainer.ErrInvalidID
	}
	return filepath.Join(root, id), nil
}

// makeStateDir claims an id.
func makeStateDir(root, id string) (string, error) {
	dir, err := stateDir(root, id)
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(root, 0o700); err != nil {
		return "", err
	}
	if err = os.Mkdir(dir, 0o711); errors.Is(err, os.ErrExist) {
		return "", libcontainer.ErrExist
	}
	return dir, err
}

// markCreated comes before save, for a child that waits to be started.
func markCreated(dir string) error {
	fifo := filepath.Join(dir, fifoFile)
	if err := unix.Mkfifo(fifo, 0o600); err != nil {
		return &os.PathError{Op: "mkfifo", Path: fifo, Err: err}
	}
	return nil
}

// save writes the state directory. libcontainer's file goes last, since it is
// what makes the container exist.
func (r *Request) save(dir string, b *built, resumed Resumed) error {
	state := b.state
	record := fullRecord{
		Record: Record{
			Version: recordVersion, Way: b.way, Pooled: append([]string{}, b.pooled...),
			Seed: resumed.Seed, Engine: resumed.Engine, Transport: resumed.Transport, Node: resumed.Node,
		},
		Pid: state.InitProcessPid, StartTime: state.InitProcessStartTime, Cgroups: state.CgroupPaths,
		Plain: !r.Config.HasHook(configs.Poststop) && !r.Config.Cgroups.Systemd && r.Config.IntelRdt == nil,
	}
	if r.Config.HasHook(configs.StartContainer) {
		record.HookProcess = hookProcessOf(r.Process)
	}
	if err := writeJSON(filepath.Join(dir, recordFile), &record); err != nil {
		return err
	}
	if resumed.TimeNamespace {
		return r.saveState(dir, state, configs.Namespace{Type: configs.NEWTIME})
	}
	return r.saveState(dir, state)
}

// saveState writes libcontainer's file, with the namespaces that the stub has added.
func (r *Request) saveState(dir string, state *libcontainer.State, added ...configs.Namespace) error {
	state.Created, state.Config = time.Now().UTC(), *r.Config
	state.Config.Namespaces = slices.Clone(r.Config.Namespaces)
	for _, ns := range added {
		state.Config.Namespaces.Add(ns.Type, ns.Path)
	}
	return writeJSON(filepath.Join(dir, stateFile), state)
}

// writeJSON makes a file appear whole.
func writeJSON(path string, v any) error {
	data, err := json.Marshal(v)
	if err != nil {
		return err
	}
	// Package os would make twice as many system calls.
	fd, err := unix.Open(path+".new", unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC|unix.O_CLOEXEC, 0o600)
	if err == nil {
		file := os.NewFile(uintptr(fd), path)
		_, err = file.Write(data)
		err = cmp.Or(err, file.Close())
	}
	if err == nil {
		err = unix.Rename(path+".new", path)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return nil
}

// ociState returns what a hook is told.
func ociState(id string, config *configs.Config, status specs.ContainerState, pid int) *specs.State {
	bundle, annotations := utils.Annotations(config.Labels)
	return &specs.State{Version: specs.Version, ID: id, Status: status, Pid: pid, Bundle: bundle, Annotations: annotations}
}
