package node

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/resume"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/stub"
)

// headStart is how long a child has the processors, unless it exits sooner, before the
// node tidies up after its spare and builds the next.
const headStart = 50 * time.Millisecond

var errNoSpare = errors.New("such a child can't be made ahead")

// spare is the next child of a seed that is forked again and again, made ahead as far
// as its last step. It has run none of the program, and is used once.
type spare struct {
	*node
	spareKind
	blueprint *blueprint

	cancel context.CancelFunc
	built  chan struct{} // The rest is set once this is closed.

	scratch   control.Container
	child     *liveChild
	container *child.Spare // nil if it could not be built
	stamps    *stamps
	unpin     func() // of an eager one's pages
	// records have the next daemon remove its scratch directory, and a half-made state.
	records []*ledger.Record
	freed   sync.Once
}

// spareKind reports whether the request is one that a spare can serve.
func (b *brood) spareKind() (spareKind, bool) {
	return spareKind{b.seed, b.Root, b.Bundle, b.Eager, b.SystemdCgroup}, b.Count == 1 && b.ForkSocket == nil
}

// replenish makes a spare in the background, after a child that has just started. It frees
// the one that this was made of, if any.
func (n *node) replenish(kind spareKind, plan *blueprint, after *liveChild, used *spare) {
	kind.seed.use()
	ctx, cancel := context.WithCancel(kind.seed.ctx)
	s := &spare{node: n, spareKind: kind, blueprint: plan, cancel: cancel, built: make(chan struct{})}
	n.background.Go(func() {
		select {
		case <-after.exited:
		case <-time.After(headStart):
		}
		used.free()
		if !n.spares.put(kind, s) {
			s.free()
			return
		}
		err := s.seed.whyGone()
		if err == nil {
			err = s.build(ctx)
		}
		if err != nil {
			n.log.Debug("no spare is made", "seed", s.seed.ref.ID, "reason", err)
			s.free()
		}
		close(s.built)
	})
}

func (s *spare) build(ctx context.Context) error {
	scratch := control.Container{Root: filepath.Join(s.config.Dir, "spares"), ID: newChildID()}
	r, err := s.blueprint.request(scratch.Root, scratch.ID)
	if err != nil {
		return err
	}
	if !r.CanBeSpare() {
		return errNoSpare
	}
	filter, err := s.filters.Filter(r.Config.Seccomp)
	if err != nil {
		return err
	}
	if !resume.CanBeSpare(s.seed.descriptor, &confine.Policy{Filter: filter, AppArmor: r.Process.AppArmorProfile != ""}) {
		return errNoSpare
	}
	for _, c := range []control.Container{scratch, {Root: s.root, ID: scratch.ID}} {
		record, err := ledger.New(buildKind, c)
		if err != nil {
			return err
		}
		s.records = append(s.records, record)
	}
	if s.stamps, err = stampOutside(s.blueprint.dir, r.Config, s.seed.descriptor); err != nil {
		return err
	}
	if s.eager {
		s.unpin = s.seed.memory.Store().Pin(store.Everything)
	}
	s.scratch = scratch
	s.child = &liveChild{Container: scratch, seed: s.seed, blueprint: s.blueprint, eager: s.eager, spare: true}
	s.equip(ctx, &r, s.child, s.furnish)
	furnish := r.Resume
	r.Resume = func(process *stub.Process) (child.Resumed, error) {
		if err := s.stamps.stampInside(process.Pid); err != nil {
			return child.Resumed{}, err
		}
		defer s.stamps.excuse(s.seed.descriptor.Written)
		return furnish(process)
	}
	if s.container, err = child.NewSpare(ctx, r); err != nil {
		s.child.abandon()
	}
	return err
}

// serves waits until the spare is built, and reports whether it is the child that
// would be built now.
func (s *spare) serves(ctx context.Context, plan *blueprint) bool {
	select {
	case <-s.built:
	case <-ctx.Done():
		return false
	}
	return s.container != nil && (plan == s.blueprint || reflect.DeepEqual(plan.spec, s.blueprint.spec)) &&
		s.stamps.hold() && !procfs.AwaitExit(int(ledger.Of(s.child.pidfd)), 0)
}

// claim makes the spare a child of b, which is still to be started. The caller
// frees it once that is done, or discards it after an error.
func (s *spare) claim(b *brood) (*liveChild, error) {
	c := s.child
	dir, stdio, err := s.container.Claim(s.root, [3]*os.File(b.session.Files))
	if err != nil {
		return nil, err
	}
	c.Root, c.brood, c.stdio, c.reported = s.root, b.Token, stdio, make(chan struct{})
	if err = reopen(c.dir, dir); err == nil {
		err = c.save(created)
	}
	if err == nil {
		err = s.container.Publish(dir)
	}
	if err != nil {
		if os.RemoveAll(dir) != nil {
			c.kill(nil) // Else its record would keep it.
			s.deleteOrphan(c.Container)
		}
		return nil, err
	}
	s.child = nil
	s.enrol(c)()
	return c, nil
}

// reopen makes f's descriptor, which the warden knows by its number, that of another directory.
func reopen(f *os.File, dir string) error {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: dir, Err: err}
	}
	defer unix.Close(fd)
	return os.NewSyscallError("dup3", unix.Dup3(fd, int(ledger.Of(f)), unix.O_CLOEXEC))
}

// discard ends a spare that has not become a child. It takes nil too.
func (s *spare) discard() {
	if s == nil {
		return
	}
	s.cancel()
	if <-s.built; s.container != nil {
		s.child.kill(nil)
		s.child.awaitExit()
		s.child.abandon()
		_ = s.container.Discard() // free removes what is left.
		s.container = nil
	}
	s.free()
}

// free takes nil too.
func (s *spare) free() {
	if s != nil {
		s.freed.Do(s.release)
	}
}

func (s *spare) release() {
	s.cancel()
	if s.container != nil {
		s.container.Close()
	}
	if s.scratch.ID != "" {
		s.deleteOrphan(s.scratch)
	}
	if s.stamps != nil {
		s.stamps.close()
	}
	if s.unpin != nil {
		s.unpin()
	}
	for _, record := range s.records {
		record.Close()
	}
	s.seed.release()
}
