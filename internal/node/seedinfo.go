package node

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/engine/kernel"
	"github.com/runm-project/runm/internal/ref"
)

func (n *node) describe(s *seed) control.SeedInfo {
	d, counters := s.descriptor, n.engine.Count(s.memory)
	read, written := s.memory.WorkingSet.Pages()
	info := control.SeedInfo{
		ID: s.ref.ID.String(), Ref: s.ref.Signed(n.cluster).String(), Local: !s.copied, Parent: control.Parent(d.Parent),
		Threads: d.Threads(), Layers: len(d.Layers), Engine: n.engine.Name(), Transport: s.transport(),
		DescriptorBytes: len(s.encoded), MemoryBytes: d.MemoryBytes(), WorkingSetBytes: read.Len() + written.Len(),
		StoreBytes: s.storeBytes(), HeldBytes: s.heldBytes.Load(),
		FetchedBytes: s.fetched.Load(), ServedBytes: s.served.Load(), EvictedBytes: s.evicted.Load(),
		Faults: counters.Faults, CacheHits: counters.CacheHits,
	}
	if s.frozen != nil {
		info.PauseMicros = s.frozen.Pause.Microseconds()
	}
	s.update(func() {
		info.Name, info.Scope, info.Role, info.Status = s.Name.Name, s.Name.Scope, s.role(), statusOf(s.gone)
		info.Expires, info.Children, info.Replicas = s.Expires.UTC(), s.children, s.Replicas
		info.Drained, info.DrainMicros = s.DrainTime != 0, s.DrainTime.Microseconds()
		for _, k := range n.liveKeepers(s) {
			info.Keepers = append(info.Keepers, k.Addr)
		}
		if sources := n.sourcesOf(s); !s.keeps() && len(sources) > 0 {
			info.Source = sources[0]
		}
	})
	if n.module == nil {
		return info
	}
	for _, layer := range s.ownLayers() {
		counters := kernel.Of(s.memory.Layer(layer).Store).Counters()
		info.RDMAReads += counters.RDMAReads
		info.RDMABytes += counters.RDMABytes
	}
	info.Fallbacks, info.FetchedBytes = s.reads.Load(), info.FetchedBytes+info.RDMABytes
	info.RDMAReads, info.RDMABytes = info.RDMAReads+s.offerReads.Load(), info.RDMABytes+s.offerBytes.Load()
	return info
}

func (s *seed) storeBytes() (bytes uint64) {
	for _, layer := range s.ownLayers() {
		bytes += s.memory.Layer(layer).Store.Bytes()
	}
	return bytes
}

// role is called under the lock.
func (s *seed) role() string {
	switch {
	case !s.copied:
		return "origin"
	case s.Charged:
		return "replica"
	}
	return "cache"
}

func statusOf(gone error) string {
	switch {
	case gone == nil:
		return "ready"
	case errors.Is(gone, ref.ErrExpired):
		return "expired"
	case errors.Is(gone, ref.ErrReclaimed):
		return "reclaimed"
	}
	return "failed"
}

func (n *node) inspect(ctx context.Context, _ *control.Session, given control.Seed) (control.SeedInfo, error) {
	s, err := n.useSeed(ctx, given, false)
	if err != nil {
		return control.SeedInfo{}, err
	}
	defer s.release()
	return n.describe(s), nil
}

func (n *node) list(ctx context.Context, _ *control.Session, _ control.None) (reply control.ListReply, _ error) {
	infos := make(map[string]*control.SeedInfo)
	for _, s := range n.liveSeeds() {
		info := n.describe(s)
		infos[info.ID] = &info
	}
	if n.registry != nil {
		if err := n.addHolders(ctx, infos); err != nil {
			reply.Warning = "only this node's seeds are listed: " + err.Error()
		}
	}
	reply.Seeds = []control.SeedInfo{}
	for info := range maps.Values(infos) {
		reply.Seeds = append(reply.Seeds, *info)
	}
	slices.SortFunc(reply.Seeds, func(a, b control.SeedInfo) int {
		return cmp.Or(cmp.Compare(a.Scope, b.Scope), cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID))
	})
	return reply, nil
}

// addHolders adds who has each seed, and the seeds that this node lacks.
func (n *node) addHolders(ctx context.Context, infos map[string]*control.SeedInfo) error {
	members, holdings, err := n.survey(ctx)
	names := make(map[ref.ID]string)
	for _, m := range members {
		names[m.ID] = m.Name
	}
	for _, h := range holdings {
		id := h.Seed.String()
		if infos[id] == nil {
			infos[id] = &control.SeedInfo{ID: id, Parent: control.Parent{ID: h.Parent}, MemoryBytes: h.MemoryBytes}
		}
		info := infos[id]
		if info.Role == "" && (h.Whole || info.Status == "") {
			info.Status, info.Expires = h.Status, h.Expires
		}
		if info.Name == "" {
			info.Name, info.Scope = h.Name, h.Scope
		}
		info.Holders = append(info.Holders, control.Holder{
			Node: cmp.Or(names[h.Node], h.Node.String()), Role: h.Role, Whole: h.Whole, StoreBytes: h.StoreBytes, Children: h.Children,
		})
	}
	order := []string{"origin", "replica", "cache"}
	for _, info := range infos {
		slices.SortFunc(info.Holders, func(a, b control.Holder) int {
			return cmp.Or(slices.Index(order, a.Role)-slices.Index(order, b.Role), cmp.Compare(a.Node, b.Node))
		})
	}
	return err
}
