package child

import (
	"encoding/json"
	"os"
	"path/filepath"

	"github.com/opencontainers/cgroups"

	"github.com/runm-project/runm/internal/procfs"
)

// unfinishedFile names the cgroup of a child that has no state yet, in case its builder
// is killed.
const unfinishedFile = "cgroup.json"

type unfinished struct {
	Version int               `json:"version"`
	Cgroups map[string]string `json:"cgroups"`
}

// noteCgroup comes before the cgroup is made.
func noteCgroup(dir string, paths map[string]string) error {
	return writeJSON(filepath.Join(dir, unfinishedFile), unfinished{recordVersion, paths})
}

// RemoveUnfinished removes what a killed create has left of a container that has no
// state.
func RemoveUnfinished(root, id string) error {
	dir, err := stateDir(root, id)
	if err != nil {
		return err
	}
	// A stub ends with its builder, unless the daemon has it already.
	if record, _ := readRecord(dir); record != nil {
		killIf(record.Pid, record.alive)
	}
	data, err := os.ReadFile(filepath.Join(dir, unfinishedFile))
	if procfs.IsShortage(err) {
		return err
	}
	var left unfinished
	if json.Unmarshal(data, &left) == nil && left.Version == recordVersion {
		killWaitingInit(dir, left.Cgroups)
		for _, path := range left.Cgroups {
			if cgroups.RemovePath(path) != nil { // After a second: it is somebody's, who will remove it.
				break
			}
		}
	}
	if left.Version > recordVersion {
		return otherVersion(filepath.Join(dir, unfinishedFile), left.Version)
	}
	return os.RemoveAll(dir)
}
