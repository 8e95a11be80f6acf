package testbed

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// A Census counts, by their kinds, the test bed's processes, mounts and cgroups, the
// descriptors of its daemons, and the files in some directories. Unlike a Snapshot it
// can be compared after a daemon has been replaced, and it counts what a pool holds.
type Census map[string]int

const logName = "daemon.log"

// slack is for the connections between nodes, which stay for a minute after a burst.
// Go's listeners take MPTCP where the kernel has it.
var slack = Census{"descriptor socket:TCP": 64, "descriptor socket:MPTCP": 64}

// serials match what tells two things of a kind apart: a random name, or a number.
var serials = regexp.MustCompile(`[A-Z2-7]{26}|fork-[a-z2-7]{12}|[0-9a-f]{12,}|[0-9]+`)

func (c Census) add(what, name string) { c[what+" "+serials.ReplaceAllString(name, "N")]++ }

// TakeCensus counts what exists now.
func TakeCensus(dirs ...string) (Census, error) {
	c := make(Census)
	pids, pidsErr := Pids()
	for _, pid := range pids {
		name := commandName(pid)
		if name == "" {
			continue
		}
		if c.add("process", name); name == "mitosisd" {
			c.addDescriptors(pid)
		}
	}
	mounts, mountsErr := mountinfo.GetMounts(nil)
	for _, m := range mounts {
		c.add("mount", m.Mountpoint)
	}
	for _, dir := range subtree(cgroupRoot) {
		c.add("cgroup", dir)
	}
	for _, dir := range dirs {
		_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if err == nil && filepath.Base(path) != logName { // It may have gone.
				c.add("file", strings.TrimPrefix(path, Scratch()))
			}
			return nil
		})
	}
	return c, errors.Join(pidsErr, mountsErr)
}

func (c Census) addDescriptors(pid int) {
	fds, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid)) // The pattern is valid.
	for _, fd := range fds {
		if link, err := os.Readlink(fd); err == nil {
			if filepath.Base(link) == logName { // A stand-in has another.
				link = logName
			}
			if protocol := make([]byte, 32); strings.HasPrefix(link, "socket:") {
				_, _ = unix.Getxattr(fd, "system.sockprotoname", protocol) // It may have gone.
				link = "socket:" + unix.ByteSliceToString(protocol)
			}
			c.add("descriptor", link)
		}
	}
}

// IdleCensus is TakeCensus, once the daemons have rested and nothing has changed for
// longer than a pool waits before it fills again.
func IdleCensus(dirs ...string) (Census, error) {
	var last Census
	var since time.Time
	err := Await(func() error {
		now, err := TakeCensus(dirs...)
		if err != nil || !maps.Equal(now, last) || daemonsWork() {
			last, since = now, time.Now()
		}
		if time.Since(since) < Scale(150*time.Millisecond) {
			return errors.Join(errors.New("the test bed does not come to rest"), err)
		}
		return nil
	})
	return last, err
}

func daemonsWork() bool {
	pids, _ := Pids() // TakeCensus has the same error.
	return slices.ContainsFunc(pids, func(pid int) bool { return commandName(pid) == "mitosisd" && hasThreadIn(pid, "RD") })
}

// AwaitNoMore waits until there is no more of any kind than there was at the census.
func (c Census) AwaitNoMore(dirs ...string) error {
	return AwaitFor(Scale(15*time.Second), func() error {
		now, err := TakeCensus(dirs...)
		var left []string
		for _, kind := range slices.Sorted(maps.Keys(now)) {
			if now[kind] > c[kind]+slack[kind] {
				left = append(left, fmt.Sprintf("%s: %d, from %d", kind, now[kind], c[kind]))
			}
		}
		if len(left) > 0 {
			return errors.New("left behind:\n" + strings.Join(left, "\n"))
		}
		return err
	})
}

// Total adds up the things of one class, such as "descriptor" or "cgroup".
func (c Census) Total(class string) (total int) {
	for kind, count := range c {
		if strings.HasPrefix(kind, class+" ") {
			total += count
		}
	}
	return total
}
