package descriptor

import (
	"fmt"
	"math"
	"time"
)

// Timer is the setting of a timer. It is off if Remaining is zero.
type Timer struct {
	Remaining, Interval time.Duration
}

// POSIXTimer is one that timer_create has made.
type POSIXTimer struct {
	Timer
	ID int
	// Clock names its process or thread by id, if it counts CPU time.
	Clock int32

	// These are its struct sigevent.
	Value                  uint64
	Signal, Notify, Thread int32
}

// Values of Notify.
const (
	NotifyProcess = 0
	NotifyNobody  = 1
	NotifyThread  = 4
)

// MaxTimerID is the highest that a child can be given before Linux 6.15, where
// it must use up all the lower ones.
const MaxTimerID = 1 << 17

func validateTimers(timers []POSIXTimer) error {
	last := -1
	for _, t := range timers {
		if t.ID <= last || t.ID > math.MaxInt32 || t.Remaining < 0 || t.Interval < 0 {
			return fmt.Errorf("timer %d is out of order, or has a negative time", t.ID)
		}
		last = t.ID
	}
	return nil
}
