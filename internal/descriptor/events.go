package descriptor

import "time"

// Watch is an entry of an epoll set.
type Watch struct {
	// Process is an index into Processes: one that has the set, and the watched
	// file on FD.
	Process int `cbor:",omitempty"`
	FD      int
	Events  uint32
	Data    uint64
}

// Counter is an eventfd.
type Counter struct {
	Value     uint64
	Semaphore bool
}

// Alarm is a timerfd.
type Alarm struct {
	Clock int
	// Flags are those of timerfd_settime. With TFD_TIMER_ABSTIME, Next is a time
	// on the clock. It is zero if the timer is off.
	Flags          int
	Next, Interval time.Duration
	// Ticks counts the expiries that have not been read.
	Ticks uint64
}

// Mark is a watch of an inotify instance.
type Mark struct {
	ID   int
	Path string
	Mask uint32
}
