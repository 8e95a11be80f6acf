package testbed

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
)

// WholeMachine returns a node that is this machine itself, at the given IP address,
// for a program that enters no test bed: soft-RoCE works only in the first network
// namespace. Such a program ends what it starts, and then removes Scratch.
func WholeMachine(bin, ip string) (*Node, error) {
	runm, err := filepath.Abs(filepath.Join(bin, "runm"))
	if err != nil {
		return nil, err
	}
	home, err := os.MkdirTemp("", "runm-machine-")
	if err != nil {
		return nil, err
	}
	netns, err := os.Open(threadNetns)
	if err := errors.Join(err, os.Chmod(home, 0o755), os.Setenv(stageEnv, stageInside), os.Setenv(scratchEnv, home)); err != nil {
		return nil, errors.Join(err, os.Remove(home))
	}
	return &Node{
		Name: ip, Addr: net.JoinHostPort(ip, daemonPort),
		Root: filepath.Join(home, "root"), Dir: filepath.Join(home, "node"),
		runm: runm, log: filepath.Join(home, "daemon.log"), netns: netns,
	}, nil
}

// UsedMemory returns the bytes that the machine could not free without swapping,
// and the part of those that is in no process and no tmpfs. Both hold only while
// the machine is idle.
func UsedMemory() (used, kernels int64, _ error) {
	if err := os.WriteFile("/proc/sys/vm/stat_refresh", []byte("1"), 0); err != nil {
		return 0, 0, err
	}
	info, infoErr := ReadCounters("/proc/meminfo")
	zones, zonesErr := os.ReadFile("/proc/zoneinfo")
	used = info["MemTotal"] - info["MemFree"] - info["Active(file)"] - info["Inactive(file)"] - info["SReclaimable"]
	// MemFree leaves out the free pages that each CPU keeps at hand.
	for line := range strings.Lines(string(zones)) {
		var pages int64
		if _, err := fmt.Sscanf(line, " count: %d", &pages); err == nil {
			used -= pages * int64(os.Getpagesize())
		}
	}
	return used, used - info["AnonPages"] - info["Shmem"], errors.Join(infoErr, zonesErr)
}

// KernelIsAtLeast compares the running kernel's release.
func KernelIsAtLeast(major, minor int) bool {
	var has [2]int
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease") // Without it, none is.
	_, _ = fmt.Sscanf(string(release), "%d.%d", &has[0], &has[1])
	return has[0] > major || has[0] == major && has[1] >= minor
}
