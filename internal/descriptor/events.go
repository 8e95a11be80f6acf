package descriptor

// Watch is an entry of an epoll set.
type Watch struct {
	FD     int
	Events uint32
	Data   uint64
}

// Counter is an eventfd.
type Counter struct {
	Value     uint64
	Semaphore bool
}
