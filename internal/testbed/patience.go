package testbed

import (
	"fmt"
	"os"
	"strconv"
	"time"
)

// Scale stretches a deadline by $RUNM_TEST_SLOWDOWN, for slow machines.
func Scale(d time.Duration) time.Duration {
	factor, err := strconv.ParseFloat(os.Getenv("RUNM_TEST_SLOWDOWN"), 64)
	if err != nil || factor <= 0 {
		return d
	}
	return time.Duration(float64(d) * factor)
}

// Patience is how long any one event may take before it counts as a hang.
func Patience() time.Duration { return Scale(time.Minute) }

// Await calls check until it succeeds, for states that no event announces. When
// patience runs out it returns the last error.
func Await(check func() error) error { return AwaitFor(Patience(), check) }

// AwaitFor is Await with a limit of the caller's.
func AwaitFor(limit time.Duration, check func() error) error {
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v: %w", limit, err)
		}
		time.Sleep(pause)
	}
}
