package capture

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/lineage"
	"github.com/runm-project/runm/internal/procfs"
)

// tree is a container's init and all that descends from it, stopped. What exec
// has started descends from a process outside.
type tree struct {
	// In both, a process comes after its parent.
	processes []*process
	zombies   []*process
}

func (t *tree) init() *process { return t.processes[0] }

// stopTree stops each process before its children: one that is in vfork stops
// only after its child has moved on.
func stopTree(ctx context.Context, parent *Parent) (_ *tree, retErr error) {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	first := newProcess(parent.Pid)
	err := first.stop(ctx, parent.StartTime)
	if err != nil {
		return nil, err
	}
	t := &tree{processes: []*process{first}}
	defer func() {
		if retErr != nil {
			t.resume()
		}
	}()

	// A running process can start others, and leave them to an ancestor that has
	// been looked at. So go round until nothing has changed.
	known := make(map[int]bool)
	for changed := true; changed; {
		if changed, err = t.stopChildren(ctx, known); err != nil {
			return nil, err
		}
		if changed && ctx.Err() != nil {
			return nil, first.refuse("has subprocesses that did not settle within "+stopTimeout.String(), "try again")
		}
	}
	if err := parent.Budget.checkCount(len(t.processes), "processes"); err != nil {
		return nil, err
	}
	for _, p := range t.processes {
		if err := p.load(); err != nil {
			return nil, err
		}
		if err := p.settled(parent); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (t *tree) stopChildren(ctx context.Context, known map[int]bool) (changed bool, _ error) {
	for i := 0; i < len(t.processes); i++ {
		var children []int
		for _, thread := range t.processes[i].threads {
			own, err := thread.dir.Children()
			if err != nil {
				return false, err
			}
			children = append(children, own...)
		}
		for _, pid := range children {
			if known[pid] {
				continue
			}
			stat, err := procfs.Process(pid).Stat()
			if err == nil && isShadow(procfs.Process(pid), stat) {
				continue
			}
			changed = true
			if err == nil {
				if known[pid], err = t.add(ctx, t.processes[i], pid, stat); err != nil {
					return false, err
				}
			}
		}
	}
	return changed, nil
}

// add returns false for a process that is ending, and must be looked at again.
func (t *tree) add(ctx context.Context, parent *process, pid int, stat *procfs.Stat) (bool, error) {
	p := newProcess(pid)
	p.name, p.up, p.index = stat.Name, parent, len(t.processes)
	if stat.State == 'Z' && stat.Threads() == 1 {
		t.zombies = append(t.zombies, p)
		return true, nil
	}
	err := p.stop(ctx, stat.StartTime())
	if errors.Is(err, errExited) {
		letGo(ctx, p.seized)
		yield()
		return false, nil
	}
	if err != nil {
		return false, err
	}
	t.processes = append(t.processes, p)
	return true, nil
}

// resume lets all of them run on, and returns how long init was stopped.
func (t *tree) resume() time.Duration {
	for _, p := range t.processes {
		p.resume()
	}
	return time.Since(t.init().since)
}

// describeTree notes where each process stands, and the zombies.
func describeTree(t *tree, parent *Parent, d *descriptor.Descriptor) error {
	if t.init().id != 1 {
		return errors.New("its init is not PID 1; give the container a pid namespace of its own")
	}
	d.Processes = make([]descriptor.Process, len(t.processes))
	d.Processes[0].Kin, t.init().out = lineage.Init, &d.Processes[0]
	for _, p := range t.processes[1:] {
		stat, err := p.dir.Stat()
		if err != nil {
			return err
		}
		p.out = &d.Processes[p.index]
		p.out.Place = placeOf(p, stat)
	}
	for _, z := range t.zombies {
		zombie, err := describeZombie(z, t.init(), parent)
		if err != nil {
			return fmt.Errorf("read the zombie %s: %w", z.name, err)
		}
		d.Zombies = append(d.Zombies, zombie)
	}

	_, err := d.Lineage()
	if misplaced := new(lineage.Error); errors.As(err, &misplaced) {
		all := slices.Concat(t.processes, t.zombies)
		p := all[slices.IndexFunc(all, func(p *process) bool { return p.id == misplaced.ID })]
		return p.refuse(misplaced.What, "end it before the prepare")
	}
	return err
}

func placeOf(p *process, stat *procfs.Stat) descriptor.Place {
	// A group or a session from outside the container has no id in it.
	inside := func(key string) int { return max(1, int(p.status.Number(key, 10))) }
	return descriptor.Place{
		Kin:        lineage.Kin{ID: p.id, Parent: p.up.id, Group: inside("NSpgid"), Session: inside("NSsid")},
		ExitSignal: stat.ExitSignal(),
	}
}

func describeZombie(z, init *process, parent *Parent) (descriptor.Zombie, error) {
	const exitCode = 52
	stat, statErr := z.dir.Stat()
	ids, idsErr := readIDMaps(init.dir)
	if err := errors.Join(statErr, idsErr); err != nil {
		return descriptor.Zombie{}, err
	}
	z.status = z.dir.Record("status")
	z.id = int(z.status.Number("NSpid", 10))
	return descriptor.Zombie{
		Place: placeOf(z, stat), Name: z.name, Status: uint32(stat.Field[exitCode]), Creds: changedCreds(z.status, ids, parent.Creds),
	}, z.status.Err()
}

// checkSubprocess refuses one that is not simply a fork inside the container.
func checkSubprocess(p, init *process) error {
	const cure = "end it before the prepare"
	if same(p.pid, p.up.pid, kcmpVM, 0, 0) || same(p.pid, p.up.pid, kcmpFiles, 0, 0) || same(p.pid, p.up.pid, kcmpFS, 0, 0) {
		return p.refuse("shares its memory, descriptor table or working directory with its parent", cure)
	}
	for _, kind := range []string{"mnt", "net", "ipc", "uts", "user", "cgroup", "pid", "pid_for_children", "time", "time_for_children"} {
		if p.namespace(kind) != init.namespace(kind) {
			return p.refuse("has a "+kind+" namespace of its own", cure)
		}
	}
	own, ownErr := p.dir.Read("cgroup")
	inits, initsErr := init.dir.Read("cgroup")
	if err := errors.Join(ownErr, initsErr); err != nil || slices.Equal(own, inits) {
		return err
	}
	return p.refuse("is in a cgroup of its own", cure)
}
