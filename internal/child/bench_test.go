package child

import (
	"slices"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/internal/testbed"
)

// BenchmarkCreate reports the median time to build a container, with nothing
// to resume, and to kill and destroy it.
func BenchmarkCreate(b *testing.B) {
	for _, kind := range []struct {
		name string
		edit func(*specs.Spec)
	}{{"plain", func(*specs.Spec) {}}, {"docker", testbed.LikeDocker}} {
		for _, way := range []string{pooled, unpooled, WayLibcontainer} {
			b.Run(kind.name+"/"+way, func(b *testing.B) { benchmarkCreate(b, newBundle(b, kind.edit), way) })
		}
	}
}

func benchmarkCreate(b *testing.B, bundle *testbed.Bundle, way string) {
	size := 0
	if way == pooled {
		size, way = 4, unpooled
	}
	pool := newPool(b, size)
	var creates, destroys []time.Duration
	for b.Loop() {
		awaitFull(b, pool, size)
		r := newRequest(b, bundle, id, way)
		r.Overlay, r.Resume = true, func(*stub.Process) (Resumed, error) { return Resumed{}, nil }

		began := time.Now()
		r.Shell = pool.Take()
		s := must(Create(b.Context(), r))
		created := time.Now()
		s.Discard()
		check(b, Destroy(r.Root, id))
		creates, destroys = append(creates, created.Sub(began)), append(destroys, time.Since(created))
	}
	for unit, times := range map[string][]time.Duration{"ms/create": creates, "ms/destroy": destroys} {
		slices.Sort(times)
		b.ReportMetric(times[len(times)/2].Seconds()*1000, unit)
	}
	b.ReportMetric(0, "ns/op")
}
