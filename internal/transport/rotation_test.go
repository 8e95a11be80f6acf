package transport

import (
	"fmt"
	"sync"
	"testing"

	"github.com/runm-project/runm/internal/ref"
)

// twoNodes serve a seed each. They have the same key, in rings of their own.
func twoNodes(t *testing.T) [2]*pair {
	a := newPair(t, &patternSeed{})
	return [2]*pair{a, newPair(t, &patternSeed{}, func(b *pair) { b.cluster.Replace(a.cluster) })}
}

// seedOf returns the other node's seed, whichever key signed its ref.
func (p *pair) seedOf(other *pair) Seed { return p.client.Seed(other.ref.Signed(p.cluster)) }

func after(t *testing.T, k *ref.ClusterKey, steps ...ref.Step) *ref.ClusterKey {
	t.Helper()
	for _, step := range steps {
		var err error
		k, err = k.After(step)
		must(t, err)
	}
	return k
}

func TestRotationFailsNoRequest(t *testing.T) {
	// Each bit of order says which node takes one step first.
	for order := range 8 {
		t.Run(fmt.Sprintf("%03b", order), func(t *testing.T) {
			nodes := twoNodes(t)
			var readers sync.WaitGroup
			var progress []chan struct{}
			stop := make(chan struct{})
			defer readers.Wait()
			defer close(stop)
			for i := range 4 {
				seed, done := nodes[i%2].seedOf(nodes[1-i%2]), make(chan struct{})
				progress = append(progress, done)
				readers.Go(func() {
					for {
						if err := read(t.Context(), seed, 0, onePage); err != nil {
							t.Error(err)
						}
						select {
						case <-stop:
							return
						case done <- struct{}{}:
						default:
						}
					}
				})
			}
			// The second report is of a request that began after the call.
			await := func() {
				for _, done := range progress {
					<-done
					<-done
				}
			}

			await()
			for i, step := range []ref.Step{ref.Add, ref.Promote, ref.Retire} {
				next, first := after(t, nodes[0].cluster, step), order>>i&1
				for _, node := range []*pair{nodes[first], nodes[1-first]} {
					node.cluster.Replace(next)
					await()
					must(t, read(t.Context(), newClient(t, nodes[0].cluster).Seed(nodes[1].ref.Signed(nodes[0].cluster)), 0, onePage))
				}
			}
		})
	}
}

func TestRetiredKeyIsRefused(t *testing.T) {
	for name, tookAdd := range map[string]bool{"all steps": false, "promote and retire": true} {
		t.Run("a node missed "+name, func(t *testing.T) {
			nodes := twoNodes(t)
			ahead, behind := nodes[0], nodes[1]
			seeds := []Seed{ahead.seedOf(behind), behind.seedOf(ahead)}
			for _, seed := range seeds {
				must(t, read(t.Context(), seed, 0, onePage))
			}

			added := after(t, ahead.cluster, ref.Add)
			if tookAdd {
				behind.cluster.Replace(added)
			}
			ahead.cluster.Replace(after(t, added, ref.Promote, ref.Retire))
			for _, seed := range seeds {
				fails(t, read(t.Context(), seed, 0, onePage), ref.ErrForeign, "--key-file")
			}

			behind.cluster.Replace(ahead.cluster)
			for _, seed := range seeds {
				must(t, read(t.Context(), seed, 0, onePage))
			}
		})
	}
}
