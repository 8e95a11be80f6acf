package node

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/stub"
)

// phase is how far a child has come. Each is a change to its record.
type phase uint8

const (
	created phase = iota
	starting
	started // Its stub's sockets are about to be closed.
)

type savedChild struct {
	Container control.Container
	Seed      ref.ID
	Pid       int
	Brood     string
	Blueprint []byte
	Eager     bool
	Phase     phase

	Memory                            uint64 // the engine's token
	Files, Pidfd, Dir, Upper, Freezer ledger.FD
	Controls                          []ledger.FD
	Stdio                             []ledger.FD `cbor:",omitempty"`
}

// save puts a child into the ledger, before anybody else knows of it.
func (c *liveChild) save(at phase) (err error) {
	saved := savedChild{
		Container: c.Container, Seed: c.seed.ref.ID, Pid: c.pid, Brood: c.brood, Blueprint: c.blueprint.encode(),
		Eager: c.eager, Phase: at, Memory: c.memory.Token(),
		Pidfd: ledger.Of(c.pidfd), Dir: ledger.Of(c.dir), Upper: ledger.Of(c.upper), Freezer: ledger.Of(c.freezer),
	}
	if c.stub != nil {
		for _, socket := range c.stub.Controls() {
			saved.Controls = append(saved.Controls, ledger.Of(socket))
		}
	}
	for _, f := range c.stdio {
		saved.Stdio = append(saved.Stdio, ledger.Of(f))
	}
	if saved.Files, err = c.files.Save(); err == nil {
		c.record, err = ledger.New("child", saved)
	}
	return err
}

func (c *liveChild) note(at phase) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.record.Append(at)
}

func (c *liveChild) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.record.Close()
	c.record = nil
}

// inheritChildren takes over the last daemon's children, once it has their seeds.
func (n *node) inheritChildren(estate *ledger.Estate) (starts []func(), _ error) {
	if len(estate.All("child")) == 0 {
		return nil, nil
	}
	heir, err := n.engine.Inherit(estate)
	if err != nil {
		return nil, err
	}
	for _, left := range estate.All("child") {
		var saved savedChild
		phases, err := ledger.Read[phase](left, &saved)
		if err != nil {
			return nil, err
		}
		if len(phases) > 0 {
			saved.Phase = phases[len(phases)-1]
		}
		start, err := n.inheritChild(estate, heir, &saved)
		if err != nil {
			return nil, fmt.Errorf("child %s: %w", saved.Container.ID, err)
		}
		starts = append(starts, start)
	}
	return starts, nil
}

func (n *node) inheritChild(estate *ledger.Estate, heir engine.Heir, saved *savedChild) (start func(), err error) {
	take := func(fd ledger.FD) *os.File {
		file, failed := estate.File(fd)
		err = errors.Join(err, failed)
		return file
	}
	c := &liveChild{
		Container: saved.Container, seed: n.seeds.byID(saved.Seed), pid: saved.Pid, brood: saved.Brood, eager: saved.Eager,
		pidfd: take(saved.Pidfd), dir: take(saved.Dir), upper: take(saved.Upper), freezer: take(saved.Freezer),
		exited: make(chan struct{}),
	}
	if saved.Phase != started {
		var controls []*os.File
		for _, fd := range saved.Controls {
			controls = append(controls, take(fd))
		}
		c.stub = stub.Waiting(controls)
		for _, fd := range saved.Stdio {
			c.stdio = append(c.stdio, take(fd))
		}
	}
	if err != nil || c.seed == nil {
		return nil, errors.Join(err, errors.New("its seed or its descriptors are missing"))
	}
	if c.blueprint, err = decodeBlueprint(saved.Blueprint); err != nil {
		return nil, err
	}
	if c.dismiss, err = n.warden.Guard(int(ledger.Of(c.pidfd)), int(c.dir.Fd()), int(c.freezer.Fd())); err != nil {
		return nil, err
	}
	var serve func()
	c.files = n.gate.NewSet(c.pid, c.seed.memory, n.failer(c))
	if c.memory, serve, err = heir.Child(saved.Memory, c.seed.memory, n.failer(c)); err != nil {
		return nil, err
	}
	if err := errors.Join(c.files.Recover(estate, saved.Files), c.save(saved.Phase)); err != nil {
		return nil, err
	}
	watch, raise := n.enrol(c), n.orphans.add(c, saved.Phase)
	return func() {
		serve()
		n.catchUp(c, saved.Phase)
		raise(n)
		watch()
	}, nil
}

// catchUp finishes what the last daemon was doing with a child.
func (n *node) catchUp(c *liveChild, at phase) {
	// One that is still to start has lost its builder, or the caller of its fork.
	if record, _ := child.ReadRecord(c.Root, c.ID); at == created && (record == nil || c.brood != "") {
		c.kill(nil)
	}
	if at == starting {
		process, stdio := c.takeStub()
		n.background.Go(func() {
			_ = process.Release(context.Background(), stdio...) // Some of its stubs may have gone on already.
			if c.note(started) == nil {
				process.Close()
				control.CloseFiles(stdio)
			}
		})
	}
	if at != created {
		_ = child.MarkStarted(c.Root, c.ID) // It may have been deleted.
	}
}
