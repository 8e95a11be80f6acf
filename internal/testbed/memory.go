package testbed

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
)

// A Footprint is what a seed and its children cost a node, in bytes. No page
// counts twice: processes are charged their share of anonymous and file pages,
// and nothing for shared memory, which is the store.
type Footprint struct {
	Store      int64
	Daemon     int64 // the daemon, its helpers and its shells
	Children   int64 // the first process of each of the node's containers
	PageTables int64 // of all those processes
}

// Total adds up the parts.
func (f Footprint) Total() int64 { return f.Store + f.Daemon + f.Children + f.PageTables }

// Footprint measures the node, whose only seed should be ref.
func (n *Node) Footprint(ref string) (Footprint, error) {
	seed, err := n.Inspect(ref)
	if err != nil {
		return Footprint{}, err
	}
	children, err := n.containerPids()
	if err != nil {
		return Footprint{}, err
	}
	own, err := n.Processes()
	if err != nil {
		return Footprint{}, err
	}
	pids, err := withDescendants(append(own, children...))
	if err != nil {
		return Footprint{}, err
	}

	f := Footprint{Store: seed.StoreBytes}
	for _, pid := range pids {
		status, err := ReadCounters(fmt.Sprintf("/proc/%d/status", pid))
		if err != nil || status["VmPTE"] == 0 {
			continue // It has ended.
		}
		shares, err := ReadCounters(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
		if err != nil {
			return Footprint{}, err
		}
		part := &f.Daemon
		if slices.Contains(children, pid) {
			part = &f.Children
		}
		*part += shares["Pss_Anon"] + shares["Pss_File"]
		f.PageTables += status["VmPTE"]
	}
	return f, nil
}

func (n *Node) containerPids() ([]int, error) {
	out, err := n.Runm("list", "--format", "json")
	if err != nil {
		return nil, err
	}
	var containers []struct{ Pid int }
	if err := json.Unmarshal([]byte(out), &containers); err != nil {
		return nil, fmt.Errorf("read the output of list: %w", err)
	}
	var pids []int
	for _, c := range containers {
		if c.Pid != 0 {
			pids = append(pids, c.Pid)
		}
	}
	return pids, nil
}

// withDescendants lists the roots and all that descend from them, once each.
func withDescendants(roots []int) ([]int, error) {
	all, err := Pids()
	if err != nil {
		return nil, err
	}
	parents := map[int]int{}
	for _, pid := range all {
		if status, err := ReadCounters(fmt.Sprintf("/proc/%d/status", pid)); err == nil {
			parents[pid] = int(status["PPid"])
		}
	}
	return slices.DeleteFunc(all, func(pid int) bool {
		for pid != 0 && !slices.Contains(roots, pid) {
			pid = parents[pid]
		}
		return pid == 0
	}), nil
}

// ReadCounters reads the numbers of a file like /proc/meminfo. Sizes come back
// in bytes.
func ReadCounters(path string) (map[string]int64, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	counters := map[string]int64{}
	for line := range strings.Lines(string(data)) {
		name, value, _ := strings.Cut(line, ":")
		digits, inKiB := strings.CutSuffix(strings.TrimSpace(value), " kB")
		if number, err := strconv.ParseInt(digits, 10, 64); err == nil {
			if inKiB {
				number <<= 10
			}
			counters[name] = number
		}
	}
	return counters, nil
}
