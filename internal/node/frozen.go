package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/capture"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine/kernel"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// How often a held parent's room is looked at: under a memory limit, and in case it is given one.
const (
	limitedWatch   = 100 * time.Millisecond
	unlimitedWatch = 2 * time.Second
)

// keep starts to make a new seed independent of its parent's container. The user
// engine drains the shadows into the store. The kernel holds their memory as it is,
// and that is drained only if the parent comes to need the room.
func (n *node) keep(s *seed, began time.Time) <-chan error {
	s.frozen.Outlast()
	result := make(chan error, 1)
	if !s.LetGo {
		s.heldBytes.Store(s.held.Len())
	}
	s.chores.Go(func() {
		err := drain(s, s.held.Missing(s.frozen.InShadow...))
		if err == nil {
			_ = s.change(func() { s.DrainTime = cmp.Or(s.DrainTime, time.Since(began)) })
		}
		s.frozen.DismissShadow()
		for _, shadow := range s.shadows {
			if err := shadow.Unmap(shadow.files); err != nil {
				n.log.Warn("the seed keeps its parent's mapped files open", "seed", s.ref.ID, "error", err)
			}
		}
		result <- err
		if err == nil && len(s.shadows) > 0 && awaitPressure(s.ctx, s.frozen, s.held.Len()) {
			n.log.Info("seed is drained, since its parent is short of memory", "seed", s.ref.ID)
			n.letGo(s)
		}
	})
	return result
}

// guardShadows has the warden end the shadows, should no daemon follow this one. It
// also sees to the end of those that the kernel holds.
func (n *node) guardShadows(s *seed) error {
	s.onFree(func() { closeAll(s.shadows) })
	if s.frozen == nil {
		return nil
	}
	for _, pidfd := range s.frozen.Pidfds() {
		dismiss, err := n.warden.Guard(int(pidfd.Fd()), -1, -1)
		if err != nil {
			return err
		}
		s.onFree(dismiss)
	}
	return nil
}

func drain(s *seed, pages span.Set) error {
	err := s.memory.Store().Fill(s.ctx, pages, s.frozen)
	if err != nil {
		err = fmt.Errorf("the seed's memory was lost: %w", err)
		s.end(err)
	}
	return err
}

// heldShadow is the address space of one process of a seed.
type heldShadow struct {
	*kmod.Shadow
	// files is the mappings that would keep a file open, with its locks, to no purpose.
	files span.Set
}

// holdShadows has the kernel engine hold the shadows' anonymous memory. A file's
// pages are left out, since the file may change.
func (n *node) holdShadows(s *seed) error {
	if n.module == nil {
		return nil
	}
	frozen := s.frozen
	s.held = s.memory.FromFile().Missing(frozen.InShadow...)
	var routes []kmod.Route
	for process := range s.descriptor.Processes {
		origin := descriptor.Origin(process)
		pages := s.held.Within(descriptor.AddressSpace.Plus(origin))
		if len(pages) == 0 {
			continue
		}
		areas, err := procfs.Process(frozen.ShadowPid(process)).Maps()
		if err != nil {
			return err
		}
		var files span.Set
		for _, area := range areas {
			if area.Inode != 0 && !capture.IsShadowCode(&area) && len(pages.Within(area.Plus(origin))) == 0 {
				files.Add(area.Span)
			}
		}
		shadow, err := n.module.NewShadow(frozen.ShadowPid(process))
		if err != nil {
			return err
		}
		s.shadows = append(s.shadows, heldShadow{shadow, files})
		for _, run := range pages {
			routes = append(routes, kmod.Route{Span: run, Source: shadow, From: run.Start - origin})
		}
	}
	return kernel.Route(s.memory, 0, routes)
}

func closeAll(shadows []heldShadow) {
	for _, shadow := range shadows {
		shadow.Close()
	}
}

// awaitPressure returns true once the parent could no longer rewrite the pages that
// are held, whose old contents stay charged to it.
func awaitPressure(ctx context.Context, frozen *capture.Frozen, held uint64) bool {
	for {
		room, limited := frozen.HasRoom(held)
		if !room {
			return true
		}
		wait := unlimitedWatch
		if limited {
			wait = limitedWatch
		}
		if sleep(ctx, wait) != nil {
			return false
		}
	}
}

// letGo copies what is held into the store, and drops all references to the
// parent's pages. Peers that read those by RDMA ask for a new grant.
func (n *node) letGo(s *seed) {
	if drain(s, s.held) != nil {
		return
	}
	n.granting.Lock()
	defer n.granting.Unlock()
	if err := kernel.Route(s.memory, 0, nil); err != nil {
		n.log.Warn("the parent's pages stay held", "seed", s.ref.ID, "error", err)
		return
	}
	if s.change(func() { s.LetGo = true }) == nil {
		closeAll(s.shadows)
		s.heldBytes.Store(0)
	}
	n.revoke(func(g fabric.Granted) bool { return slices.Contains(g.Stores, kernel.Of(s.memory.Store())) })
}
