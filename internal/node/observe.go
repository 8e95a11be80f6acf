package node

import (
	"context"
	"fmt"

	"github.com/runm-project/runm/internal/metrics"
)

func (n *node) serveMetrics() error {
	if n.config.Metrics == "" || n.config.StandIn || n.pool == nil {
		return nil
	}
	l, err := listenTCP(n.config.Metrics)
	if err != nil {
		return fmt.Errorf("--metrics: %w", err)
	}
	server := n.metrics.Server(n.health)
	context.AfterFunc(n.ctx, func() { server.Close() })
	n.background.Go(func() { _ = server.Serve(l) }) // It returns at Close.
	return nil
}

func (n *node) health() metrics.Health {
	h := metrics.Health{Status: "ready"}
	if n.draining.Load() {
		h.Status = "draining"
	}
	if n.registry != nil {
		if h.Etcd = "down"; n.registry.Up() {
			h.Etcd = "up"
		}
	}
	return h
}

func (n *node) totals(s *seed) metrics.Totals {
	info := n.describe(s)
	return metrics.Totals{
		Faults: info.Faults, CacheHits: info.CacheHits, RDMAReads: info.RDMAReads, Failovers: s.failovers.Load(),
		FetchedBytes: info.FetchedBytes, ServedBytes: info.ServedBytes, EvictedBytes: info.EvictedBytes,
	}
}

func (n *node) figures() metrics.Figures {
	f := metrics.Figures{
		Seeds: make(map[string]uint64), StoreBytes: make(map[string]uint64), CacheBudget: n.config.CacheSize,
		Children: n.children.count(), Killed: n.killed.Load(), PoolReady: n.pool.Ready(), PoolSize: n.config.PoolSize,
	}
	// A seed that is being freed is counted once.
	n.seeds.burying.RLock()
	defer n.seeds.burying.RUnlock()
	f.Totals = n.seeds.retired
	for _, s := range n.seeds.all() {
		var role string
		s.update(func() {
			if role = s.role(); s.keeps() && n.shortfall(s) > 0 {
				f.ShortOfReplicas++
			}
		})
		f.Seeds[role]++
		f.StoreBytes[role] += s.storeBytes() + s.heldBytes.Load()
		f.Add(n.totals(s))
	}
	return f
}
