package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/opencontainers/runc/libcontainer/utils"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/procfs"
)

// rejoinTimeout is how long the caller of a fork has to find the next daemon. Its
// children are killed then, as they are when it goes.
const rejoinTimeout = time.Minute

// buildKind is the record of a container that the daemon is building for a fork.
const buildKind = "build"

// orphanage has the children of the last daemon's forks, until their callers come.
type orphanage struct {
	mu     sync.Mutex
	broods map[string][]*orphan // by token
}

type orphan struct {
	*liveChild
	exit    control.Event // set once deleted is closed
	deleted chan struct{}
	// settled is closed once nobody is left to hear of its exit. Until then it stays
	// in the ledger, for this daemon may die too.
	settled chan struct{}
}

// add takes in a child if it is a fork's. raise sees it to its end.
func (o *orphanage) add(c *liveChild, at phase) (raise func(*node)) {
	if c.brood == "" {
		return func(*node) {}
	}
	it := &orphan{liveChild: c, deleted: make(chan struct{}), settled: make(chan struct{})}
	if c.reported = make(chan struct{}); o.broods == nil {
		o.broods = make(map[string][]*orphan)
	}
	if at == created {
		close(it.settled)
	} else {
		o.broods[c.brood] = append(o.broods[c.brood], it)
	}
	return func(n *node) {
		time.AfterFunc(rejoinTimeout, func() {
			for _, left := range o.claim(c.brood) {
				left.kill(nil)
				close(left.settled)
			}
		})
		n.background.Go(func() {
			defer close(c.reported)
			<-c.exited
			it.exit = control.Event{ID: c.ID, Pid: c.pid, Exited: true, Status: control.StatusLost}
			withFD(c.pidfd, func(fd int) {
				if status, ok := procfs.ExitStatus(fd, c.pid); ok {
					it.exit.Status = utils.ExitStatus(status)
				}
			})
			it.exit.Reason = child.Reason(c.Root, c.ID)
			n.deleteOrphan(c.Container)
			close(it.deleted)
			select {
			case <-it.settled:
			case <-n.ctx.Done():
			}
		})
	}
}

// deleteOrphan deletes a child that has exited, or is half made or half deleted. That
// takes descriptors, so if it fails it goes on trying in the background.
func (n *node) deleteOrphan(c control.Container) {
	try := func() error {
		if err := child.Destroy(c.Root, c.ID); err != nil {
			return err
		}
		return child.RemoveUnfinished(c.Root, c.ID)
	}
	err := try()
	if err == nil {
		return
	}
	n.background.Go(func() {
		for pause := 10 * time.Millisecond; err != nil && pause < time.Minute && n.ctx.Err() == nil; pause *= 2 {
			_ = sleep(n.ctx, pause) // A daemon that is ending tries once more.
			err = try()
		}
		if err != nil {
			n.log.Warn("a child could not be deleted", "child", c.ID, "error", err)
		}
	})
}

// inheritBuilds takes over the containers that had not yet become children. Their
// stubs end with the last warden.
func (n *node) inheritBuilds(estate *ledger.Estate) (starts []func(), _ error) {
	for _, left := range estate.All(buildKind) {
		var c control.Container
		if _, err := ledger.Read[struct{}](left, &c); err != nil {
			return nil, err
		}
		if n.children.find(c) != nil {
			continue
		}
		record, err := ledger.New(buildKind, c)
		if err != nil {
			return nil, err
		}
		starts = append(starts, func() {
			defer record.Close()
			n.deleteOrphan(c)
		})
	}
	return starts, nil
}

func (o *orphanage) claim(token string) []*orphan {
	o.mu.Lock()
	defer o.mu.Unlock()
	defer delete(o.broods, token)
	return o.broods[token]
}

// rejoin tells the caller of a fork what it has missed, and counts the children that
// have started.
func (n *node) rejoin(session *control.Session, r *control.ForkRequest) (orphans []*orphan, started int, _ error) {
	if r.Rejoin == nil {
		return nil, 0, nil
	}
	orphans, started = n.orphans.claim(r.Token), r.Rejoin.Started
	if started > 0 && !n.inherited {
		return nil, 0, errors.New("the node's daemon has died, and its children with it; see its log")
	}
	heard := r.Rejoin.Running
	orphans = slices.DeleteFunc(orphans, func(o *orphan) bool {
		running, known := heard[o.ID]
		if known && !running {
			o.forget()
			close(o.settled)
		}
		return known && !running
	})
	for _, o := range orphans {
		if !heard[o.ID] {
			session.Emit(control.Event{ID: o.ID, Pid: o.pid})
			started++
		}
		delete(heard, o.ID)
	}
	for id, running := range heard {
		if running {
			session.Emit(control.Event{ID: id, Exited: true, Status: control.StatusLost})
		}
	}
	return orphans, started, nil
}

// await reports an orphan's exit to the caller of its fork.
func (b *brood) await(ctx context.Context, o *orphan) {
	defer close(o.settled)
	defer context.AfterFunc(ctx, func() { o.kill(nil) })()
	<-o.deleted
	b.reportExit(o.liveChild, o.exit)
}
