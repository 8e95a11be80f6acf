package integration

import (
	"context"
	"errors"
	"testing"

	"github.com/runm-project/runm/libmitosis"
)

func TestCallWhoseContextHasEndedDoesNothing(t *testing.T) {
	node := newNode(t)
	ref := node.Prepare(node.Warm(heapBundle(t, 1)).ID)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for range 20 {
		if err := (libmitosis.Node{Dir: node.Dir}).Reclaim(ctx, ref); !errors.Is(err, context.Canceled) {
			t.Fatalf("Reclaim gave %v", err)
		}
	}
	node.Runm("seed", "renew", ref).OK()
}
