package testbed

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	cgroupRoot = "/sys/fs/cgroup"
	// leafCgroup holds the test bed's own processes under cgroup v2.
	leafCgroup = "testbed"
)

// A cgroup is a directory in one hierarchy.
type cgroup struct {
	Mount       string // where the hierarchy is mounted
	Controllers string // as in /proc/self/cgroup: empty for v2
	Dir         string
}

// cgroups has one cgroup for each mounted hierarchy.
type cgroups []cgroup

// unified reports whether this is the only hierarchy, with all the controllers.
func (c cgroup) unified() bool { return c.Mount == cgroupRoot }

// ownCgroups finds the cgroups of the calling process.
func ownCgroups() (cgroups, error) {
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(cgroupRoot))
	if err != nil {
		return nil, err
	}
	table, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	var own cgroups
	for line := range strings.Lines(string(table)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		controllers, path := fields[1], fields[2]
		i := slices.IndexFunc(mounts, func(m *mountinfo.Info) bool { return mountHas(m, controllers) })
		if i < 0 {
			continue
		}
		m := mounts[i]
		own = append(own, cgroup{m.Mountpoint, controllers, filepath.Join(m.Mountpoint, strings.TrimPrefix(path, m.Root))})
	}
	if len(own) == 0 {
		return nil, fmt.Errorf("no cgroup hierarchy is mounted under %s", cgroupRoot)
	}
	return own, nil
}

func mountHas(m *mountinfo.Info, controllers string) bool {
	if controllers == "" {
		return m.FSType == "cgroup2"
	}
	first, _, _ := strings.Cut(controllers, ",")
	return m.FSType == "cgroup" && slices.Contains(strings.Split(m.VFSOptions, ","), first)
}

// makeCgroups makes cgroups named after scratch, under the caller's. Even with
// an error it returns those that it made.
func makeCgroups(scratch string) (cgroups, error) {
	own, err := ownCgroups()
	if err != nil {
		return nil, err
	}
	var made cgroups
	for _, c := range own {
		parent := c.Dir
		if c.unified() {
			if parent, err = delegatingAncestor(c.Dir); err != nil {
				return made, err
			}
		}
		c.Dir = filepath.Join(parent, filepath.Base(scratch))
		if err := os.Mkdir(c.Dir, 0o755); err != nil {
			return made, err
		}
		made = append(made, c)
		if slices.Contains(strings.Split(c.Controllers, ","), "cpuset") {
			if err := inheritCpuset(c.Dir); err != nil {
				return made, err
			}
		}
	}
	return made, nil
}

// delegatingAncestor finds the nearest v2 cgroup that passes the controllers of
// a usual container down. That is seldom the caller's own: only the root may
// both hold processes and pass controllers down.
func delegatingAncestor(dir string) (string, error) {
	for ; ; dir = filepath.Dir(dir) {
		data, err := os.ReadFile(filepath.Join(dir, "cgroup.subtree_control"))
		if err != nil {
			return "", err
		}
		passed := strings.Fields(string(data))
		if slices.Contains(passed, "cpu") && slices.Contains(passed, "memory") && slices.Contains(passed, "pids") {
			return dir, nil
		}
		if dir == cgroupRoot {
			return dir, delegate(dir)
		}
	}
}

// delegate passes all of a v2 cgroup's controllers down.
func delegate(dir string) error {
	names, err := os.ReadFile(filepath.Join(dir, "cgroup.controllers"))
	if err != nil {
		return err
	}
	var request string
	for name := range strings.FieldsSeq(string(names)) {
		request += "+" + name + " "
	}
	if err := writeControl(dir, "cgroup.subtree_control", request); err != nil {
		return fmt.Errorf("delegate controllers: %w (if that cgroup holds processes, move them to one below it)", err)
	}
	return nil
}

// inheritCpuset makes a new v1 cpuset usable: it starts with no CPUs or memory.
func inheritCpuset(dir string) error {
	for _, file := range []string{"cpuset.cpus", "cpuset.mems"} {
		value, err := os.ReadFile(filepath.Join(filepath.Dir(dir), file))
		if err != nil {
			return err
		}
		if err := writeControl(dir, file, string(value)); err != nil {
			return err
		}
	}
	return nil
}

// enter moves the process into the cgroups, and makes them the root of all that
// the calling thread and its children see.
func (cs cgroups) enter() error {
	for _, c := range cs {
		if err := writeControl(c.Dir, "cgroup.procs", "0"); err != nil {
			return err
		}
	}
	if err := unix.Unshare(unix.CLONE_NEWCGROUP); err != nil {
		return fmt.Errorf("make a cgroup namespace: %w", err)
	}
	for _, c := range cs {
		fstype := "cgroup"
		if c.Controllers == "" {
			fstype = "cgroup2"
		}
		if err := replaceMount(c.Mount, fstype, c.Controllers); err != nil {
			return err
		}
		if c.unified() {
			return moveToLeaf()
		}
	}
	return nil
}

// moveToLeaf empties the v2 root, so that it may pass controllers down.
func moveToLeaf() error {
	leaf := filepath.Join(cgroupRoot, leafCgroup)
	if err := os.Mkdir(leaf, 0o755); err != nil {
		return err
	}
	if err := writeControl(leaf, "cgroup.procs", "0"); err != nil {
		return err
	}
	return delegate(cgroupRoot)
}

func (cs cgroups) thaw() {
	for _, c := range cs {
		if c.Controllers == "freezer" {
			for _, dir := range subtree(c.Dir) {
				_ = writeControl(dir, "freezer.state", "THAWED") // It may be gone.
			}
		}
	}
}

// remove removes the cgroups and all below them. A cgroup stays busy for a
// moment after its last process is reaped.
func (cs cgroups) remove() error {
	var errs []error
	for _, c := range cs {
		errs = append(errs, Await(func() error {
			for _, dir := range slices.Backward(subtree(c.Dir)) {
				if err := os.Remove(dir); err != nil {
					return err
				}
			}
			return nil
		}))
	}
	return errors.Join(errs...)
}

func (cs cgroups) encode() string {
	data, _ := json.Marshal(cs) // Strings always encode.
	return string(data)
}

func decodeCgroups(text string) (cs cgroups, err error) {
	if err := json.Unmarshal([]byte(text), &cs); err != nil {
		return nil, fmt.Errorf("read %s: %w", cgroupEnv, err)
	}
	return cs, nil
}

// subtree lists root and the directories below it, parents first. It leaves out
// those that vanish meanwhile.
func subtree(root string) []string {
	var dirs []string
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			dirs = append(dirs, path)
		}
		return nil
	})
	return dirs
}

func writeControl(dir, file, value string) error {
	return os.WriteFile(filepath.Join(dir, file), []byte(value), 0o644)
}
