package node

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/internal/transport"
)

// openSeed is useSeed for a caller that wants children of it.
func (n *node) openSeed(ctx context.Context, given control.Seed) (*seed, error) {
	s, err := n.useSeed(ctx, given)
	if err != nil {
		return nil, err
	}
	if err = resume.CheckHost(s.descriptor); err == nil {
		err = n.lease(ctx, s)
	}
	if err != nil && (!errors.Is(err, transport.ErrUnreachable) || !s.complete()) {
		s.release()
		return nil, err
	}
	n.relink(s)
	return s, nil
}

// open begins a child whose container the caller builds.
func (n *node) open(ctx context.Context, session *control.Session, given control.Seed) (control.OpenReply, error) {
	s, err := n.openSeed(ctx, given)
	if err != nil {
		return control.OpenReply{}, err
	}
	session.OnClose(s.release)
	// The caller may yet find that the seed is not for it, and that is no use of
	// it. Only a copy is renewed here, by asking its origin whether it is gone.
	if s.origin != nil {
		err = s.admit(ctx)
	} else {
		err = s.status().Gone
	}
	if err != nil {
		return control.OpenReply{}, err
	}
	session.Value, session.ReplyFiles = s, n.pool.TakeNamespaces().Files()
	return control.OpenReply{
		Ref: s.ref.String(), Base: s.base, Program: s.program, Engine: n.engine.Name(), Transport: s.transport(),
		UID: s.descriptor.Parent.UID, GID: s.descriptor.Parent.GID,
		WritesRoot: len(s.descriptor.Overlays) > 0 && len(s.descriptor.Written) > 0,
	}, nil
}

func (n *node) resume(ctx context.Context, session *control.Session, r control.ResumeRequest) (control.ResumeReply, error) {
	s, opened := session.Value.(*seed)
	if !opened || len(session.Files) != 2 {
		return control.ResumeReply{}, errors.New("a resume takes an open seed, a control socket and a pidfd")
	}
	var terms confine.Terms
	if err := json.Unmarshal(r.Confinement, &terms); err != nil {
		return control.ResumeReply{}, err
	}
	process := &stub.Process{Pid: r.Pid, Base: s.base, Control: session.Files[0], Pidfd: session.Files[1]}
	session.Files, session.Value = nil, nil

	c := &liveChild{Container: r.Container, seed: s, program: r.Program}
	result, err := n.adopt(ctx, c, process, terms, r.Eager)
	if err != nil {
		return control.ResumeReply{}, err
	}
	if s.origin == nil {
		_ = s.renew(ctx, 0) // If it has gone since, this child was in time.
	}
	// If its builder dies before it has saved any state, nobody can delete it.
	session.OnClose(func() {
		if record, _ := child.ReadRecord(r.Root, r.ID); record == nil {
			c.kill(nil)
		}
	})
	return control.ResumeReply{TimeNamespace: result.TimeNamespace}, nil
}

func (n *node) start(ctx context.Context, _ *control.Session, container control.Container) (control.None, error) {
	c := n.children.find(container)
	if c == nil {
		return control.None{}, errors.New("container process is already dead")
	}
	return control.None{}, c.start(ctx)
}
