package node

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/stub"
)

// openSeed is useSeed for a caller that wants children of it.
func (n *node) openSeed(ctx context.Context, given control.Seed) (*seed, error) {
	if n.draining.Load() {
		return nil, errDraining
	}
	s, err := n.useSeed(ctx, given, true)
	if err != nil {
		return nil, err
	}
	if err := resume.CheckHost(s.descriptor); err != nil {
		s.release()
		return nil, err
	}
	n.relink(s)
	return s, nil
}

// opening is a child whose container the caller is building.
type opening struct {
	seed  *seed
	began time.Time
	done  func()
}

// open begins such a child.
func (n *node) open(ctx context.Context, session *control.Session, given control.Seed) (_ control.OpenReply, err error) {
	began := time.Now()
	defer func() {
		if err != nil && !given.Here { // With fork-auto, that is a cold start.
			n.metrics.Forks.Note(began, err)
		}
	}()
	s, err := n.openSeed(ctx, given)
	if err != nil {
		return control.OpenReply{}, err
	}
	o := &opening{s, began, s.beginChild()}
	session.OnClose(o.done)
	session.OnClose(s.release)
	// The caller may yet find that the seed is not for it, and that is no use of
	// it. Only a copy is renewed here, by asking a keeper whether it is gone.
	if err = s.whyGone(); s.copied {
		err = n.admit(ctx, s, began)
	}
	if err != nil {
		return control.OpenReply{}, err
	}
	session.Value, session.ReplyFiles = o, n.pool.TakeNamespaces().Files()
	return control.OpenReply{
		Ref: s.ref.String(), Base: s.base, Program: s.program, Engine: n.engine.Name(), Transport: s.transport(),
		UID: s.descriptor.Parent.UID, GID: s.descriptor.Parent.GID,
		WritesRoot: len(s.descriptor.Overlays) > 0 && len(s.descriptor.Written) > 0,
	}, nil
}

func (n *node) resume(ctx context.Context, session *control.Session, r control.ResumeRequest) (control.ResumeReply, error) {
	o, opened := session.Value.(*opening)
	if !opened || len(session.Files) != 2 {
		return control.ResumeReply{}, errors.New("a resume takes an open seed, a control socket and a pidfd")
	}
	s := o.seed
	defer o.done()
	var terms confine.Terms
	if err := json.Unmarshal(r.Confinement, &terms); err != nil {
		return control.ResumeReply{}, err
	}
	process := &stub.Process{Pid: r.Pid, Base: s.base, Control: session.Files[0], Pidfd: session.Files[1]}
	session.Files, session.Value = nil, nil

	c := &liveChild{Container: r.Container, seed: s, program: r.Program, eager: r.Eager}
	result, err := n.adopt(ctx, c, process, terms)
	if n.metrics.Forks.Note(o.began, err); err != nil {
		return control.ResumeReply{}, err
	}
	if !s.copied {
		_ = n.admit(ctx, s, o.began) // If it has gone since, this child was in time.
	}
	// If its builder dies before it has saved any state, nobody can delete it.
	session.OnClose(func() {
		if record, _ := child.ReadRecord(r.Root, r.ID); record == nil {
			c.kill(nil)
		}
	})
	return control.ResumeReply{TimeNamespace: result.TimeNamespace}, nil
}

func (n *node) startChild(ctx context.Context, _ *control.Session, container control.Container) (control.None, error) {
	c := n.children.find(container)
	if c == nil {
		return control.None{}, errors.New("container process is already dead")
	}
	return control.None{}, c.start(ctx)
}
