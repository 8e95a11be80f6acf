package engine

import (
	"context"
	"fmt"
	"sort"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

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
	if err := l.Store.Fill(ctx, pages, l.Source); err != nil {
		return err
	}
	return store.Each(pages, buf, l.Store.File().ReadAt)
}

// readAround reads what the store lacks straight from the source.
func (l Layer) readAround(ctx context.Context, pages span.Set, buf []byte) error {
	for _, run := range pages {
		part := func(s span.Span) []byte { return buf[s.Start-run.Start : s.End-run.Start] }
		missing := l.Store.Missing(span.Set{run})
		for _, s := range missing {
			if err := l.Source.ReadPages(ctx, span.Set{s}, part(s)); err != nil {
				return err
			}
		}
		for _, s := range missing.Missing(run) {
			if _, err := l.Store.File().ReadAt(part(s), int64(s.Start)); err != nil {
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

// Fill returns once Store holds all the data at the given addresses.
func (m *Memory) Fill(ctx context.Context, pages ...span.Span) error {
	data := m.data.Within(pages...)
	if err := m.Store().Fill(ctx, m.used[0].Within(data...), m.layers[0].Source); err != nil {
		return err
	}
	return m.Store().Fill(ctx, m.used[0].Missing(data...), inherited{m})
}

// FillAll is Fill for bulk: it keeps several reads in flight.
func (m *Memory) FillAll(ctx context.Context, pages span.Set) error {
	const readers = 4
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(readers)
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

// ReadLayer reads pages of a layer for another node. Of an ancestor's layer,
// it gives only the pages that this seed uses.
func (m *Memory) ReadLayer(ctx context.Context, layer int, pages span.Set, buf []byte) error {
	if layer < 0 || layer >= len(m.layers) || len(m.used[layer].Missing(pages...)) > 0 {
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
	for i, set := range wanted {
		if err := m.layers[i].Store.Fill(ctx, set, m.layers[i].Source); err != nil {
			return err
		}
	}

	for _, e := range extents {
		if _, err := m.layers[e.Layer].Store.File().ReadAt(buf[:e.Len()], int64(e.Offset)); err != nil {
			return err
		}
		buf = buf[e.Len():]
	}
	return nil
}
