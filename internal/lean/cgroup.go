package lean

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

// startCgroup begins on the cgroup, unless systemd is to make it: a scope needs
// a process.
func (b *builder) startCgroup() {
	if !b.Config.Cgroups.Systemd {
		b.makeCgroup(-1)
	}
}

// makeCgroup makes the cgroup and sets its limits, in the background.
func (b *builder) makeCgroup(pid int) {
	b.cgroupMade = func() error { return nil }
	if !b.CgroupExists {
		b.cgroupMade = b.start(func() error {
			if err := b.Cgroup.Apply(pid); err != nil {
				return fmt.Errorf("unable to apply cgroup configuration: %w", err)
			}
			return nil
		})
	}
	b.limitsSet = b.start(func() error {
		if err := b.cgroupMade(); err != nil {
			return err
		}
		if err := b.Cgroup.Set(b.Config.Cgroups.Resources); err != nil {
			return fmt.Errorf("error setting cgroup config: %w", err)
		}
		return nil
	})
}

// awaitCgroup waits until the stub is in its cgroup, and that has its limits.
func (b *builder) awaitCgroup() error {
	if err := b.enroll()(); err != nil {
		return err
	}
	return b.limitsSet()
}

// bornInCgroup makes attr start a process in the cgroup's v2 directory. To move
// it there later would take the kernel's global threadgroup lock, and so wait
// for an RCU grace period.
func (b *builder) bornInCgroup(attr *syscall.SysProcAttr) (err error) {
	if err := b.cgroupMade(); err != nil {
		return err
	}
	if dir := b.cgroupPaths[""]; dir != "" {
		attr.UseCgroupFD = true
		attr.CgroupFD, err = b.open(dir, unix.O_PATH|unix.O_DIRECTORY)
	}
	return err
}

// joinV1 adds the steps that move a stub to the cgroup's v1 directories. Since
// Linux 6.0, a thread that moves itself through "tasks" is spared that lock.
func (b *builder) joinV1(p *stub.Program) {
	dirs := maps.Clone(b.cgroupPaths)
	delete(dirs, "")
	for _, dir := range slices.Compact(slices.Sorted(maps.Values(dirs))) {
		what := "join the cgroup " + dir
		tasks := p.Call(what, unix.SYS_OPEN, dir+"/tasks", unix.O_WRONLY).Result()
		p.Call(what, unix.SYS_WRITE, tasks, "0", 1)
		p.Call(what, unix.SYS_CLOSE, tasks)
	}
}

// enroll has the stub join its cgroup and then root its cgroup namespace there,
// in the background. It does so once, and returns the function that waits.
func (b *builder) enroll() (wait func() error) {
	if b.enrolled != nil {
		return b.enrolled
	}
	p := b.stub.Program()
	if !b.Config.Cgroups.Systemd {
		b.joinV1(p)
	}
	if b.Config.Namespaces.Contains(configs.NEWCGROUP) {
		p.Call("make a cgroup namespace", unix.SYS_UNSHARE, unix.CLONE_NEWCGROUP)
	}
	resetAffinity(p)
	b.joinKeyring(p)
	b.enrolled = b.start(func() error {
		if err := b.cgroupMade(); err != nil {
			return err
		}
		_, err := b.stub.Run(b.ctx, p)
		return err
	})
	return b.enrolled
}

// hierarchy is one mount of cgroup v1.
type hierarchy struct {
	name       string // of its mount point, such as "cpu,cpuacct"
	controller string // its key in a manager's paths
	own        string // our directory, which a container shares if no manager knows the controller
}

var hierarchies = sync.OnceValues(func() ([]hierarchy, error) {
	mounts, err := cgroups.GetCgroupMounts(false)
	if err != nil {
		return nil, err
	}
	ours, err := cgroups.ParseCgroupFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	var all []hierarchy
	for _, m := range mounts {
		own, err := m.GetOwnCgroup(ours)
		if err != nil {
			return nil, err
		}
		if own, err = filepath.Rel(m.Root, own); err != nil {
			return nil, err
		}
		h := hierarchy{name: filepath.Base(m.Mountpoint), controller: m.Subsystems[0], own: filepath.Join(m.Mountpoint, own)}
		if _, ok := ours[h.controller]; !ok {
			h.controller = cgroups.CgroupNamePrefix + h.controller
		}
		all = append(all, h)
	}
	return all, nil
})

const cgroupFlags = unix.MS_NOEXEC | unix.MS_NOSUID | unix.MS_NODEV

// mountCgroupV1 mounts a tmpfs that holds the container's cgroup in each hierarchy.
func (b *builder) mountCgroupV1(m *configs.Mount) error {
	var all []hierarchy
	// The library caches what it reads, which must be our own mount namespace.
	err := b.start(func() (err error) {
		all, err = hierarchies()
		return errors.Join(err, b.cgroupMade())
	})()
	if err != nil {
		return err
	}
	err = b.mount(&configs.Mount{
		Source: "tmpfs", Device: "tmpfs", Destination: m.Destination,
		Flags: cgroupFlags, Data: "mode=755", PropagationFlags: m.PropagationFlags,
	})
	if err != nil {
		return err
	}
	for _, h := range all {
		if err := b.mount(b.hierarchyMount(m, h)); err != nil {
			return err
		}
		if !strings.Contains(h.name, ",") {
			continue
		}
		for alias := range strings.SplitSeq(h.name, ",") {
			if err := b.root.symlink(h.name, filepath.Join(m.Destination, alias)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (b *builder) hierarchyMount(m *configs.Mount, h hierarchy) *configs.Mount {
	dest := filepath.Join(m.Destination, h.name)
	if b.Config.Namespaces.Contains(configs.NEWCGROUP) {
		fresh := &configs.Mount{Source: "cgroup", Device: "cgroup", Destination: dest, Flags: cgroupFlags | m.Flags&unix.MS_RDONLY, Data: h.name}
		if h.name == "systemd" {
			fresh.Source, fresh.Data = h.name, cgroups.CgroupNamePrefix+h.name
		}
		return fresh
	}
	dir, ok := b.cgroupPaths[h.controller]
	if !ok {
		dir = h.own
	}
	return &configs.Mount{Source: dir, Device: "bind", Destination: dest, Flags: m.Flags | unix.MS_BIND | unix.MS_REC, PropagationFlags: m.PropagationFlags}
}
