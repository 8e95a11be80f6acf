package resume

import (
	"context"
	"fmt"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/lineage"
	"github.com/runm-project/runm/internal/stub"
)

// grower makes a tree of stubs.
type grower struct {
	stubs       map[int]*stub.Process
	exitSignals map[int]int
	controls    map[int]control
}

// growTree returns a stub for each of the seed's processes. They follow the
// first, and the zombies are in place.
func growTree(ctx context.Context, r Request, controls map[int]control) ([]*subject, error) {
	d := r.Descriptor
	steps, err := d.Lineage()
	if err != nil {
		return nil, err
	}
	g := &grower{stubs: map[int]*stub.Process{1: r.Stub}, exitSignals: make(map[int]int), controls: controls}
	for _, place := range d.Places() {
		g.exitSignals[place.ID] = place.ExitSignal
	}
	defer func() {
		for _, s := range g.stubs {
			if s != r.Stub {
				s.Close()
			}
		}
	}()
	for _, step := range steps {
		if err := g.take(ctx, step); err != nil {
			return nil, err
		}
	}
	if err := g.chooseForegrounds(ctx); err != nil {
		return nil, err
	}
	for i := range d.Zombies {
		if err := g.makeZombie(ctx, &d.Zombies[i], r.Policy); err != nil {
			return nil, fmt.Errorf("make the zombie %d: %w", d.Zombies[i].ID, err)
		}
	}

	subjects := make([]*subject, len(d.Processes))
	for i := range d.Processes {
		p := &d.Processes[i]
		subjects[i] = &subject{Process: p, index: i, stub: g.stubs[p.ID]}
		if delete(g.stubs, p.ID); i > 0 {
			r.Stub.Lead(subjects[i].stub)
		}
	}
	return subjects, nil
}

func (g *grower) take(ctx context.Context, step lineage.Step) error {
	who := g.stubs[step.Who]
	p := who.Program()
	switch step.Do {
	case lineage.Fork, lineage.ForkStandIn:
		forked, err := who.Fork(ctx, step.Whom, g.exitSignals[step.Whom])
		if err == nil {
			g.stubs[step.Whom] = forked
		}
		return err
	case lineage.EndStandIn:
		g.stubs[step.Whom].Kill()
		g.stubs[step.Whom].Close()
		delete(g.stubs, step.Whom)
		p.Call("reap a stand-in", unix.SYS_WAIT4, step.Whom, 0, unix.WALL, 0)
	case lineage.NewSession:
		p.Call("start session "+strconv.Itoa(step.Who), unix.SYS_SETSID)
		if c, ok := g.controls[step.Who]; ok {
			c.planControl(p)
		}
	case lineage.JoinGroup:
		p.Call("join process group "+strconv.Itoa(step.Whom), unix.SYS_SETPGID, 0, step.Whom)
	case lineage.StartAdopting:
		p.Call("become a subreaper", unix.SYS_PRCTL, unix.PR_SET_CHILD_SUBREAPER, 1)
	case lineage.StopAdopting:
		p.Call("stop being a subreaper", unix.SYS_PRCTL, unix.PR_SET_CHILD_SUBREAPER, 0)
	}
	_, err := who.Run(ctx, p)
	return err
}

func (g *grower) chooseForegrounds(ctx context.Context) error {
	for session, c := range g.controls {
		if leader := g.stubs[session]; leader != nil && c.foreground != 0 && c.foreground != session {
			p := leader.Program()
			p.Call("choose a terminal's foreground group", unix.SYS_IOCTL, c.fd, unix.TIOCSPGRP, p.Words(uint64(c.foreground)))
			if _, err := leader.Run(ctx, p); err != nil {
				return err
			}
		}
	}
	return nil
}

// makeZombie has a stub end as the process did, but with no core dump. Its
// parent has had the signal for that already.
func (g *grower) makeZombie(ctx context.Context, z *descriptor.Zombie, policy *confine.Policy) error {
	parent, dying := g.stubs[z.Parent], g.stubs[z.ID]
	keepZombies := parent.Program()
	keepZombies.Call("reset SIGCHLD", unix.SYS_RT_SIGACTION, int(unix.SIGCHLD), keepZombies.Words(0, 0, 0, 0), 0, maskSize)
	if _, err := parent.Run(ctx, keepZombies); err != nil {
		return err
	}

	p := dying.Program()
	p.Call("name a process", unix.SYS_PRCTL, unix.PR_SET_NAME, z.Name)
	policy.Become(p, credsFor(z.Creds, policy.Creds))
	p.Call("prevent a core dump", unix.SYS_PRCTL, unix.PR_SET_DUMPABLE, 0)
	p.Pause()
	status := unix.WaitStatus(z.Status)
	if signal := int(status.Signal()); status.Signaled() {
		p.Call("reset a signal", unix.SYS_RT_SIGACTION, signal, p.Words(0, 0, 0, 0), 0, maskSize).Tolerate(unix.EINVAL)
		p.Call("raise a signal", unix.SYS_KILL, z.ID, signal)
		p.Call("unblock a signal", unix.SYS_RT_SIGPROCMASK, unix.SIG_UNBLOCK, p.Words(1<<(signal-1)), 0, maskSize)
	}
	p.Call("exit", unix.SYS_EXIT_GROUP, status.ExitStatus())
	if _, err := dying.Run(ctx, p); err != nil {
		return err
	}
	if err := dying.Release(ctx); err != nil {
		return err
	}

	p = parent.Program()
	p.Call("await a zombie", unix.SYS_WAITID, unix.P_PID, z.ID, 0, unix.WEXITED|unix.WNOWAIT|unix.WALL, 0)
	if z.ExitSignal != 0 {
		p.Call("drop its signal", unix.SYS_RT_SIGTIMEDWAIT, p.Words(1<<(z.ExitSignal-1)), 0, p.Words(0, 0), maskSize).Tolerate(unix.EAGAIN)
	}
	_, err := parent.Run(ctx, p)
	return err
}
