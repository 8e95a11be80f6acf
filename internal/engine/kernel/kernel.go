// Package kernel is the memory engine on mitosis.ko.
//
// The module answers faults by itself, along the routes that Route gives it. It
// comes back here only for a page that no route could bring. The package imports
// descriptor, engine, kmod, ledger, span and store.
package kernel

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

// Engine is an engine.Engine.
type Engine struct{ Device *kmod.Device }

// Name implements engine.Engine.
func (Engine) Name() string { return "kernel" }

// NewStore implements engine.Engine.
func (e Engine) NewStore() (*store.Store, error) {
	s, err := e.Device.NewStore()
	if err != nil {
		return nil, err
	}
	return store.In(s), nil
}

// CacheIn implements engine.Engine.
func (Engine) CacheIn(handle *os.File) (store.Cache, error) { return kmod.StoreIn(handle), nil }

// Close implements engine.Engine.
func (e Engine) Close() { e.Device.Close() }

// Of returns the kernel's side of a store that NewStore has made.
func Of(s *store.Store) *kmod.Store { return s.Cache().(*kmod.Store) }

// Count implements engine.Engine.
func (Engine) Count(memory *engine.Memory) engine.Counters {
	c := Of(memory.Store()).Counters()
	return engine.Counters{Faults: c.Faults, CacheHits: c.Faults - min(c.Faults, c.Misses), StoreBytes: c.CachedBytes}
}

// child is the address spaces of one child.
type child struct {
	*kmod.Child
	memory    *engine.Memory
	fail      func(error)
	processes []engine.Process
	recorders map[uint64]*engine.Recorder // by origin; empty unless it records

	ctx     context.Context
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

// Map implements engine.Engine.
func (Engine) Map(ctx context.Context, processes []engine.Process, memory *engine.Memory, fail func(error)) (_ engine.Child, err error) {
	c := &child{memory: memory, fail: fail, processes: processes, recorders: make(map[uint64]*engine.Recorder)}
	var record uint64
	if memory.WorkingSet.Enlist() {
		record = engine.MaxWorkingSet
	}
	if c.Child, err = Of(memory.Store()).NewChild(record); err != nil {
		return nil, err
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	for _, process := range processes {
		if err := c.mapRegions(ctx, process); err != nil {
			c.Close()
			return nil, err
		}
		if record > 0 {
			c.recorders[process.Origin] = memory.WorkingSet.Record(c.ctx, &c.workers, process)
		}
	}
	c.workers.Go(func() { c.report(c.serve()) })
	return c, nil
}

// Inherit implements engine.Engine. All that there is to know is in the kernel.
func (Engine) Inherit(estate *ledger.Estate) (engine.Heir, error) { return heir{estate}, nil }

type heir struct{ *ledger.Estate }

// Child implements engine.Heir. A fault whose call was lost calls again by itself.
func (h heir) Child(token uint64, memory *engine.Memory, fail func(error)) (engine.Child, func(), error) {
	file, err := h.File(ledger.FD(token))
	if err != nil {
		return nil, nil, err
	}
	c := &child{Child: kmod.ChildIn(file), memory: memory, fail: fail}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c, func() { c.workers.Go(func() { c.report(c.serve()) }) }, nil
}

// Token implements engine.Child.
func (c *child) Token() uint64 { return uint64(ledger.Of(c.File())) }

func (c *child) mapRegions(ctx context.Context, process engine.Process) error {
	p := process.Stub.Program()
	file := p.Pass(c.File())
	process.PlanRegions(p, file)
	p.Call("close the seed's memory", unix.SYS_CLOSE, file)
	if _, err := process.Stub.Run(ctx, p); err != nil {
		return err
	}
	if err := c.Begin(process.Stub.Pid); err != nil {
		return fmt.Errorf("hand its mappings to the kernel engine: %w", err)
	}
	return nil
}

func (c *child) report(err error) {
	if err != nil && c.ctx.Err() == nil {
		c.fail(err)
	}
}

// serve handles the child's events until it is closed, or must be killed.
func (c *child) serve() error {
	var buf [16]kmod.Event
	for {
		events, err := c.Events(buf[:])
		if errors.Is(err, unix.ENOMEM) {
			return errors.New("there was no memory in which to follow its mappings")
		}
		if err != nil {
			return err
		}
		for _, e := range events {
			if e.Kind == kmod.Want {
				c.workers.Go(func() { c.report(c.supply(e.Pages)) })
			} else {
				c.record(e)
			}
		}
	}
}

// supply gets pages that the kernel could not.
func (c *child) supply(pages span.Span) error {
	defer c.memory.Store().Pin(span.Set{pages})()
	if err := c.memory.FillAll(c.ctx, span.Set{pages}); err != nil {
		origin := descriptor.Origin(descriptor.ProcessAt(pages.Start))
		return fmt.Errorf("the page at %#x could not be fetched: %w", pages.Start-origin, err)
	}
	return c.Wake()
}

func (c *child) record(e kmod.Event) {
	origin := descriptor.Origin(descriptor.ProcessAt(e.Pages.Start))
	if r := c.recorders[origin]; r != nil {
		r.Fault(e.Pages.Minus(origin))
	}
	if e.Kind == kmod.Write {
		c.memory.WorkingSet.Write(span.Set{e.Pages})
	}
}

// Prefetch implements engine.Child.
func (c *child) Prefetch(ctx context.Context) error {
	read, written, err := c.memory.FetchWorkingSet(ctx, c.processes)
	if err != nil || len(c.recorders) > 0 { // It learns only from faults.
		return err
	}
	for _, p := range c.processes {
		if err := errors.Join(c.populate(p, written, true), c.populate(p, read, false)); err != nil {
			return fmt.Errorf("map the working set: %w", err)
		}
	}
	return nil
}

func (c *child) populate(p engine.Process, pages span.Set, write bool) error {
	var runs []span.Span
	for _, region := range p.Regions {
		for _, run := range pages.Within(region.Plus(p.Origin)) {
			runs = append(runs, run.Minus(p.Origin))
		}
	}
	return c.Populate(p.Stub.Pid, runs, write)
}

// Layout implements engine.Child.
func (c *child) Layout(pid int, _ uint64) (engine.Layout, error) {
	pieces, err := c.Child.Layout(pid)
	if err != nil {
		return nil, fmt.Errorf("ask the kernel for the layout of process %d: %w", pid, err)
	}
	var layout engine.Layout
	for _, p := range pieces {
		piece := engine.Piece{Span: p.Span, From: p.From}
		if p.Discarded == 0 {
			layout = append(layout, piece)
			continue
		}
		for _, kept := range c.memory.FromFile().Within(piece.InSeed()) {
			layout = append(layout, engine.Piece{Span: piece.InChild(kept), From: kept.Start})
		}
	}
	return layout, nil
}

// Close implements engine.Child.
func (c *child) Close() {
	c.cancel()
	c.Child.Close()
	c.workers.Wait()
}
