package main

import (
	"fmt"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

// roundTrips counts how many a start on a new node takes, once the working set is
// known: what a delay adds, over that delay. TCP's slow start is among them. Work
// that overlaps a short delay hides some of it, so a long one is tried too.
func (b *bench) roundTrips() (rows []row, _ error) {
	seed, err := b.seed(hello)
	for range 2 {
		if err == nil {
			_, err = seed.firstOutput(seed.runtime, hello.request())
		}
	}
	if err != nil {
		return nil, err
	}
	for _, roundTrip := range []time.Duration{20 * time.Millisecond, 200 * time.Millisecond} {
		across := func(delay time.Duration) sampler {
			return func() (took float64, err error) {
				err = b.scoped(func(b *bench) error {
					other, err := b.runm()
					if err == nil {
						err = other.node.Impair(testbed.Faults{Delay: delay / 2})
					}
					if err == nil {
						took, err = seed.firstOutput(other, hello.request())
					}
					return err
				})
				return took, err
			}
		}
		far, near, err := interleave(b.heavyRuns, across(roundTrip), across(0))
		if err != nil {
			return nil, err
		}
		for i := range far {
			far[i] = (far[i] - summarize(near...).Median) / millis(roundTrip)
		}
		rows = append(rows, alone(fmt.Sprintf("a start on a new node %v away, %s", roundTrip, hello.name), "round trips", far...).under(6))
	}
	return rows, nil
}
