package descriptor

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
