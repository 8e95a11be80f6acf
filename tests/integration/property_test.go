package integration

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

func randomSeeds(t *testing.T) (first, last uint64) {
	return numbers(t, "RUNM_TEST_SEEDS", "1-10")
}

// Trace runs testdata/random.c up to a step, and returns its notes.
func (c *container) Trace(steps int) []string {
	c.t.Helper()
	c.Do(fmt.Sprint("run ", steps))
	c.CloseStdin()
	trace := c.Rest()
	if c.ExpectExit(0); len(trace) <= steps {
		c.t.Fatalf("%s noted only %q", c.ID, trace)
	}
	return trace
}

func compareTraces(t *testing.T, who string, got, want []string) {
	t.Helper()
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("%s strays from the run that was not forked, after\n%s\n got %s\nwant %s",
				who, strings.Join(want[max(0, i-20):i], "\n"), got[i], want[i])
		}
	}
	if len(got) != len(want) {
		t.Fatalf("%s has a trace of %d lines, want %d", who, len(got), len(want))
	}
}

// The program is forked at a random step, and then so is one of its children.
// An odd seed has it wait at that step, and replays exactly. An even one has it
// caught on its way there.
func TestPropertyForkChangesNothing(t *testing.T) {
	const stretch = 1000
	first, last := randomSeeds(t)
	for seed := first; seed <= last; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("replay it with: make test-programs RUN=Property RUNM_TEST_SEEDS=%d", seed)
				}
			})
			origin, target := newNode(t), newNode(t)
			b := newBundle(t, "/app/random", fmt.Sprint(seed))
			random, step := rand.New(rand.NewPCG(seed, 0)), 0

			parent := origin.Warm(b)
			for _, generation := range []string{"child", "grandchild"} {
				step += random.IntN(stretch)
				parent.Do(fmt.Sprint("run ", step))
				if seed%2 == 0 {
					step += stretch
					parent.Do(fmt.Sprint("start ", step))
				}
				ref := origin.Prepare(parent.ID)
				who := fmt.Sprintf("a %s forked by step %d", generation, step)

				// One child shows all that it was given, before later steps can hide a fault.
				compareTraces(t, who, target.Fork(ref, b).Trace(step), origin.Warm(b).Trace(step))
				want := origin.Warm(b).Trace(step + stretch)
				compareTraces(t, who, target.Fork(ref, b).Trace(step+stretch), want)
				compareTraces(t, "the parent of "+who, parent.Trace(step+stretch), want)

				parent, origin, target = target.Fork(ref, b), target, origin
			}
		})
	}
}
