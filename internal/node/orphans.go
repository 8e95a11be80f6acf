package node

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/procfs"
)

// rejoinTimeout is how long the caller of a fork has to find the next daemon. Its
// children are killed then, as they are when it goes.
const rejoinTimeout = time.Minute

// orphanage has the children of the last daemon's forks, until their callers come.
type orphanage struct {
	mu     sync.Mutex
	broods map[string][]*orphan // by token
}

type orphan struct {
	*liveChild
	exit    control.Event // set once deleted is closed
	deleted chan struct{}
}

// add takes in a child if it is a fork's. raise sees it to its end.
func (o *orphanage) add(c *liveChild, at phase) (raise func(*node)) {
	if c.brood == "" {
		return func(*node) {}
	}
	it := &orphan{liveChild: c, deleted: make(chan struct{})}
	if c.reported = make(chan struct{}); o.broods == nil {
		o.broods = make(map[string][]*orphan)
	}
	if at != created {
		o.broods[c.brood] = append(o.broods[c.brood], it)
	}
	return func(n *node) {
		time.AfterFunc(rejoinTimeout, func() {
			for _, left := range o.claim(c.brood) {
				left.kill(nil)
			}
		})
		n.background.Go(func() {
			defer close(it.deleted)
			defer close(c.reported)
			<-c.exited
			it.exit = control.Event{ID: c.ID, Pid: c.pid, Exited: true, Status: control.StatusLost}
			withFD(c.pidfd, func(fd int) {
				if status, ok := procfs.ExitStatus(fd, c.pid); ok {
					it.exit.Status = shellStatus(status)
				}
			})
			it.exit.Reason = child.Reason(c.Root, c.ID)
			if err := child.Destroy(c.Root, c.ID); err != nil {
				n.log.Warn("a child could not be deleted", "child", c.ID, "error", err)
			}
		})
	}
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
	lost := r.Rejoin.Running
	for _, o := range orphans {
		if !lost[o.ID] {
			session.Emit(control.Event{ID: o.ID, Pid: o.pid})
			started++
		}
		delete(lost, o.ID)
	}
	for id := range lost {
		session.Emit(control.Event{ID: id, Exited: true, Status: control.StatusLost})
	}
	return orphans, started, nil
}

// await reports an orphan's exit to the caller of its fork.
func (o *orphan) await(ctx context.Context, session *control.Session) {
	defer context.AfterFunc(ctx, func() { o.kill(nil) })()
	<-o.deleted
	session.Emit(o.exit)
}
