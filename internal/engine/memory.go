package engine

import (
	"cmp"
	"context"
	"fmt"
	"sort"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

// bulkReaders is how many reads a bulk fill keeps in flight.
const bulkReaders = 4

// Layer is a node's copy of one layer, and the way to the rest of it.
type Layer struct {
	Store  *store.Store
	Source store.Source
	// Held is set if the source keeps its pages in memory, so that to store those
	// which other nodes read would only double them.
	Held bool
}

// ReadPages reads pages of the layer, through its store.
func (l Layer) ReadPages(ctx context.Context, pages span.Set, buf []byte) error {
	if l.Held && l.readAround(ctx, pages, buf) == nil {
		return nil
	}
	defer l.Store.Pin(pages)()
	if err := l.Store.Fill(ctx, pages, l.Source); err != nil {
		return err
	}
	return store.Each(pages, buf, l.Store.File().ReadAt)
}

// readAround reads what the store lacks straight from the source.
func (l Layer) readAround(ctx context.Context, pages span.Set, buf []byte) error {
	for _, run := range pages {
		missing, err := l.Store.ReadHeld(run, buf)
		if err != nil {
			return err
		}
		for _, s := range missing {
			if err := l.Source.ReadPages(ctx, span.Set{s}, buf[s.Start-run.Start:s.End-run.Start]); err != nil {
				return err
			}
		}
		buf = buf[run.Len():]
	}
	return nil
}

// Memory is a seed's pages on this node.
//
// Children map the store of the seed's own layer alone, so that layers never
// split one of the program's mappings. Pages from an ancestor's layer, or
// another process's, are copied into place when they are first needed.
type Memory struct {
	WorkingSet WorkingSet
	// Faults and Misses are counted here by an engine that sees each fault.
	Faults, Misses atomic.Uint64

	layers  []Layer
	extents []descriptor.Extent

	data     span.Set   // the addresses that hold data
	fromFile span.Set   // those of them that stand for a file's contents
	used     []span.Set // the offsets in each layer that the seed uses
}

// NewMemory returns the memory of a seed, given a Layer for each of d.Layers.
func NewMemory(d *descriptor.Descriptor, layers []Layer) *Memory {
	m := &Memory{layers: layers, extents: d.AllExtents(), used: make([]span.Set, len(layers))}
	for _, e := range m.extents {
		m.data.Add(e.Span)
		m.used[e.Layer].Add(e.At(e.Offset))
		if e.FromFile {
			m.fromFile.Add(e.Span)
		}
	}
	return m
}

// Store returns the store that children map. A page lies there at its
// process's origin, plus its address.
func (m *Memory) Store() *store.Store { return m.layers[0].Store }

// Layer returns one of the seed's layers.
func (m *Memory) Layer(i int) Layer { return m.layers[i] }

// Used returns the pages of a layer that the seed uses.
func (m *Memory) Used(layer int) span.Set { return m.used[layer] }

// Data returns the addresses that hold data. The rest are zeros.
func (m *Memory) Data() span.Set { return m.data }

// FromFile returns the addresses that the program believes a file to back.
func (m *Memory) FromFile() span.Set { return m.fromFile }

// Extents returns the seed's extents inside s.
func (m *Memory) Extents(s span.Span) []descriptor.Extent {
	var in []descriptor.Extent
	first := sort.Search(len(m.extents), func(i int) bool { return m.extents[i].End > s.Start })
	for _, e := range m.extents[first:] {
		if e.Start >= s.End {
			break
		}
		in = append(in, e.Part(s))
	}
	return in
}

// PinAll keeps all of the seed's pages that come to this node, until unpin.
func (m *Memory) PinAll() (unpin func()) {
	unpins := []func(){m.Store().Pin(store.Everything)}
	for i := 1; i < len(m.layers); i++ {
		unpins = append(unpins, m.layers[i].Store.Pin(m.used[i]))
	}
	return func() {
		for _, unpin := range unpins {
			unpin()
		}
	}
}

// Fill returns once Store holds all the data at the given addresses. They stay
// there only if they are pinned.
func (m *Memory) Fill(ctx context.Context, pages ...span.Span) error {
	data := m.Store().Missing(m.data.Within(pages...))
	own, others := m.used[0].Within(data...), m.used[0].Missing(data...)
	if len(others) == 0 {
		return m.Store().Fill(ctx, own, m.layers[0].Source)
	}
	var group errgroup.Group
	if len(own) > 0 {
		group.Go(func() error { return m.Store().Fill(ctx, own, m.layers[0].Source) })
	}
	return cmp.Or(m.Store().Fill(ctx, others, inherited{m}), group.Wait())
}

// FillLayers returns once each layer's store holds all that the seed uses of it.
func (m *Memory) FillLayers(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(bulkReaders)
	for i, layer := range m.layers {
		for _, batch := range layer.Store.Missing(m.used[i]).Batches(store.BatchSize) {
			group.Go(func() error { return layer.Store.Fill(ctx, batch, layer.Source) })
		}
	}
	return group.Wait()
}

// FillAll is Fill for bulk: it keeps several reads in flight.
func (m *Memory) FillAll(ctx context.Context, pages span.Set) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(bulkReaders)
	for _, batch := range m.Store().Missing(m.data.Within(pages...)).Batches(store.BatchSize) {
		group.Go(func() error { return m.Fill(ctx, batch...) })
	}
	return group.Wait()
}

// FetchWorkingSet brings in the part of the working set that lies in the processes'
// regions, and returns all of it.
func (m *Memory) FetchWorkingSet(ctx context.Context, processes []Process) (read, written span.Set, _ error) {
	read, written = m.WorkingSet.Pages()
	var all span.Set
	for _, p := range processes {
		for _, region := range p.Regions {
			all.Add(read.Within(region.Plus(p.Origin))...)
			all.Add(written.Within(region.Plus(p.Origin))...)
		}
	}
	return read, written, m.FillAll(ctx, all)
}

// Uses reports whether the seed has such a layer, and uses those of its pages.
func (m *Memory) Uses(layer int, pages span.Set) bool {
	return layer >= 0 && layer < len(m.layers) && len(m.used[layer].Missing(pages...)) == 0
}

// ReadLayer reads pages of a layer for another node. Of an ancestor's layer,
// it gives only the pages that this seed uses.
func (m *Memory) ReadLayer(ctx context.Context, layer int, pages span.Set, buf []byte) error {
	if !m.Uses(layer, pages) {
		return fmt.Errorf("the seed has no such pages in layer %d", layer)
	}
	return m.layers[layer].ReadPages(ctx, pages, buf)
}

// inherited is the source of the pages that a seed has from elsewhere.
type inherited struct{ *Memory }

func (m inherited) ReadPages(ctx context.Context, pages span.Set, buf []byte) error {
	// Ask each layer once for all that it must fetch.
	var extents []descriptor.Extent
	wanted := make(map[int]span.Set)
	for _, run := range pages {
		extents = append(extents, m.Extents(run)...)
	}
	for _, e := range extents {
		set := wanted[e.Layer]
		set.Add(e.At(e.Offset))
		wanted[e.Layer] = set
	}
	var group errgroup.Group
	for i, set := range wanted {
		layer := m.layers[i]
		defer layer.Store.Pin(set)()
		if len(layer.Store.Missing(set)) > 0 {
			group.Go(func() error { return layer.Store.Fill(ctx, set, layer.Source) })
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}

	for _, e := range extents {
		if _, err := m.layers[e.Layer].Store.File().ReadAt(buf[:e.Len()], int64(e.Offset)); err != nil {
			return err
		}
		buf = buf[e.Len():]
	}
	return nil
}
