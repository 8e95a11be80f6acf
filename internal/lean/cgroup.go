package lean

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/opencontainers/cgroups"
	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/stub"
)

// startCgroup begins on the cgroup, unless systemd is to make it: a scope needs
// a process.
func (b *builder) startCgroup() {
	if !b.Config.Cgroups.Systemd {
		b.makeCgroup(-1)
	}
}

// makeCgroup makes the cgroup, in the background.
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
}

// setLimits begins to set the cgroup's limits.
func (b *builder) setLimits() {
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
	dir := b.cgroupPaths[""]
	switch {
	case dir == "":
		return nil
	case cgroups.IsCgroup2UnifiedMode():
		err = b.cgroupMade()
	case !b.CgroupExists: // The stub need not wait for the v1 directories.
		err = os.MkdirAll(dir, 0o755)
	}
	if err == nil {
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
		tasks := p.Call(what, unix.SYS_OPENAT, unix.AT_FDCWD, dir+"/tasks", unix.O_WRONLY).Result()
		p.Call(what, unix.SYS_WRITE, tasks, "0", 1)
		p.Call(what, unix.SYS_CLOSE, tasks)
	}
}

// enroll has the stub join its cgroup and then root its cgroup namespace there,
// while the thread goes on. It does so once, and returns the function that waits.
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
	b.enrolled = b.cgroupMade
	if b.cgroupMade() == nil {
		b.enrolled = sync.OnceValue(b.stub.Begin(b.ctx, p))
	}
	return b.enrolled
}

// hierarchy is one mount of cgroup v1.
type hierarchy struct {
	name       string // of its mount point, such as "cpu,cpuacct"
	controller string // its key in a manager's paths
	own        string // our directory, which a container shares if no manager knows the controller
}

// hierarchies looks from a new thread, which is in runm's own namespaces.
var hierarchies = sync.OnceValues(func() (all []hierarchy, err error) {
	err = osthread.Run(func() (err error) {
		all, err = findHierarchies()
		return err
	})
	return all, err
})

func findHierarchies() ([]hierarchy, error) {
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
}

const cgroupFlags = unix.MS_NOEXEC | unix.MS_NOSUID | unix.MS_NODEV

// mountCgroupV1 mounts a tmpfs that holds the container's cgroup in each hierarchy.
func (b *builder) mountCgroupV1(m *configs.Mount) error {
	all, err := hierarchies()
	if err := errors.Join(err, b.cgroupMade()); err != nil {
		return err
	}
	err = b.mount(&configs.Mount{
		Source: "tmpfs", Device: "tmpfs", Destination: m.Destination,
		Flags: cgroupFlags, Data: "mode=755", PropagationFlags: m.PropagationFlags,
	})
	if err != nil {
		return err
	}
	top, err := b.root.open(m.Destination)
	if err != nil {
		return err
	}
	defer top.close()
	if fresh, err := isMountTop(top); !fresh {
		return cmp.Or(err, errors.New("the mountpoint was moved"))
	}
	for _, h := range all {
		if err := unix.Mkdirat(top.fd, h.name, 0o755); err != nil {
			return &os.PathError{Op: "mkdir", Path: h.name, Err: err}
		}
		if !strings.Contains(h.name, ",") {
			continue
		}
		for alias := range strings.SplitSeq(h.name, ",") {
			if err := top.symlink(h.name, alias); err != nil {
				return err
			}
		}
	}
	if b.Config.Namespaces.Contains(configs.NEWCGROUP) {
		return b.mountHierarchies(m, top, all)
	}
	return b.bindHierarchies(m, top, all)
}

func (b *builder) mountHierarchies(m *configs.Mount, top place, all []hierarchy) error {
	b.enroll()
	return b.runAt(top, func(p *stub.Program) {
		for _, h := range all {
			source, options := "cgroup", h.name
			if h.name == "systemd" {
				source, options = h.name, cgroups.CgroupNamePrefix+h.name
			}
			p.Call("mount "+h.name, unix.SYS_MOUNT, source, h.name, "cgroup", cgroupFlags|m.Flags&unix.MS_RDONLY, options)
		}
	})
}

// bindHierarchies can mount by name, since no one else can write to the tmpfs.
func (b *builder) bindHierarchies(m *configs.Mount, top place, all []hierarchy) error {
	flags := &configs.Mount{Flags: m.Flags | unix.MS_BIND | unix.MS_REC, PropagationFlags: m.PropagationFlags}
	for _, h := range all {
		dir := cmp.Or(b.cgroupPaths[h.controller], h.own)
		if err := unix.Mount(dir, fdPath(top.fd)+"/"+h.name, "", unix.MS_BIND|unix.MS_REC, ""); err != nil {
			return &os.PathError{Op: "bind", Path: dir, Err: err}
		}
		if err := b.adjust(flags, filepath.Join(top.path, h.name)); err != nil {
			return err
		}
	}
	return nil
}
