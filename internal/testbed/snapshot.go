package testbed

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// poolPrefix begins the name of the cgroup that holds a daemon's idle shells.
const poolPrefix = "runm-pool-"

// A Snapshot lists the test bed's processes, mounts and cgroups, and the
// containers of some nodes, to tell later what was left behind.
type Snapshot struct {
	nodes  []*Node
	things map[string]string // identity → description
}

// TakeSnapshot records what exists now.
func TakeSnapshot(nodes ...*Node) (*Snapshot, error) {
	s := &Snapshot{nodes: nodes, things: map[string]string{}}
	for _, record := range []func() error{s.processes, s.mounts, s.cgroups, s.containers} {
		if err := record(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Leftovers describes what exists now, and did not at the snapshot. A pool's
// cgroups count only if they hold processes.
func (s *Snapshot) Leftovers() ([]string, error) {
	now, err := TakeSnapshot(s.nodes...)
	if err != nil {
		return nil, err
	}
	var left []string
	for identity, description := range now.things {
		if _, known := s.things[identity]; !known {
			left = append(left, strings.TrimSpace(identity+" "+description))
		}
	}
	slices.Sort(left)
	return left, nil
}

func (s *Snapshot) processes() error {
	pids, err := Pids()
	for _, pid := range pids {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if err != nil {
			continue // It has gone.
		}
		// "pid (name) state …"
		text := string(stat)
		s.things[fmt.Sprint("process ", pid)] = text[strings.Index(text, "(") : strings.LastIndex(text, ")")+3]
	}
	return err
}

func (s *Snapshot) mounts() error {
	mounts, err := mountinfo.GetMounts(nil)
	for _, m := range mounts {
		s.things[fmt.Sprintf("mount %d at %s", m.ID, m.Mountpoint)] = m.FSType
	}
	return err
}

func (s *Snapshot) cgroups() error {
	for _, dir := range subtree(cgroupRoot) {
		if strings.Contains(dir, "/"+poolPrefix) {
			if procs, _ := os.ReadFile(filepath.Join(dir, "cgroup.procs")); len(procs) == 0 {
				continue
			}
		}
		s.things["cgroup "+dir] = ""
	}
	return nil
}

func (s *Snapshot) containers() error {
	for _, n := range s.nodes {
		ids, err := n.Containers()
		if err != nil {
			return err
		}
		for _, id := range ids {
			s.things["container "+id+" on "+n.Name] = ""
		}
	}
	return nil
}

// Pids lists every process in the test bed.
func Pids() ([]int, error) {
	if err := requireInside(); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir("/proc")
	var pids []int
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids, err
}
