package capture

import (
	"context"
	"errors"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/procfs"
)

const castKind = "shadows"

// cast is the record of a parent that may have shadows. Should their tracer die, they
// end as zombies that the program can't see, and the next daemon has those reaped.
// Its one change says that they all have their name.
type cast struct {
	Pid       int
	StartTime uint64
	// Since is when the prepare began, in the ticks of StartTime.
	Since uint64
}

func recordCast(parent *Parent) (*ledger.Record, error) {
	const tick = 10 * time.Millisecond
	now, err := host.Now(host.Clocks{})
	if err != nil {
		return nil, err
	}
	return ledger.New(castKind, cast{parent.Pid, parent.StartTime, uint64(now.Boottime / tick)})
}

// Inherit takes over the shadows of the last daemon. Each of starts has some reaped,
// once they have ended.
func (c *Capturer) Inherit(estate *ledger.Estate) (starts []func(), _ error) {
	for _, left := range estate.All(castKind) {
		var parent cast
		named, err := ledger.Read[bool](left, &parent)
		if err != nil {
			return nil, err
		}
		record, err := ledger.New(castKind, parent)
		if err == nil && len(named) > 0 {
			err = record.Append(true)
		}
		if err != nil {
			return nil, err
		}
		starts = append(starts, func() {
			// Before this daemon casts any.
			strays := parent.findShadows(len(named) > 0)
			c.tracers.Go(func() {
				defer record.Close()
				for _, pid := range strays {
					if pidfd, err := unix.PidfdOpen(pid, 0); err == nil {
						procfs.AwaitExit(pidfd, procfs.Forever)
						unix.Close(pidfd)
					}
				}
				c.reapAll(parent.Pid, strays)
			})
		})
	}
	return starts, nil
}

// findShadows tells one that has no name yet by its age, and by its having no exit signal.
func (c cast) findShadows(named bool) (pids []int) {
	if init, err := procfs.Process(c.Pid).Stat(); err != nil || init.StartTime() != c.StartTime {
		return nil
	}
	for _, pid := range descendants(c.Pid) {
		stat, err := procfs.Process(pid).Stat()
		if err == nil && (isNamedShadow(procfs.Process(pid), stat) || !named && stat.ExitSignal() == 0 && stat.StartTime() >= c.Since) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// descendants leaves out those that come and go meanwhile.
func descendants(pid int) (all []int) {
	dir := procfs.Process(pid)
	tids, _ := dir.Numbers("task")
	for _, tid := range tids {
		children, _ := procfs.Dir(dir.Path("task/" + strconv.Itoa(tid))).Children()
		for _, child := range children {
			all = append(append(all, child), descendants(child)...)
		}
	}
	return all
}

// reapAll has the processes of a container, whose init is given, reap the shadows that
// have ended. A zombie that stays costs a pid, until its parent ends.
func (c *Capturer) reapAll(init int, shadows []int) {
	for _, pid := range shadows {
		for pause := time.Millisecond; pause < time.Minute; pause *= 2 {
			// After a failure, only the end of its tracer is sure to let a thread go.
			err := osthread.Run(func() error { return c.reap(init, procfs.Process(pid)) })
			if !errors.Is(err, errUnsettled) && !errors.Is(err, errStrayed) && !procfs.IsShortage(err) {
				break
			}
			time.Sleep(pause)
		}
	}
}

func (c *Capturer) reap(init int, shadow procfs.Dir) error {
	release, err := c.claim(context.Background(), init)
	if err != nil {
		return err
	}
	defer release()
	zombie, err := shadow.Stat()
	if err != nil || zombie.State != 'Z' || !isShadow(shadow, zombie) {
		return err
	}
	status := shadow.Record("status")
	innerPid := status.Number("NSpid", 10)
	reaper, err := procfs.Process(zombie.Parent()).Stat()
	if err != nil || status.Err() != nil {
		return errUnsettled
	}

	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	p := newProcess(zombie.Parent())
	err = p.stopMain(ctx, reaper.StartTime())
	if errors.Is(err, errExited) { // It has another by now.
		return errUnsettled
	}
	if err != nil {
		return err
	}
	defer p.resume()
	if err := p.load(); err != nil {
		return err
	}
	if p.scratch.Has(p.main().regs.Rip) {
		return errUnsettled
	}
	return p.main().borrow(func(c *caller) error {
		_, err := c.call(unix.SYS_WAIT4, innerPid, 0, unix.WALL|unix.WNOHANG)
		return err
	})
}
