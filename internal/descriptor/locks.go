package descriptor

// LockKind says who holds a lock, and by which call.
type LockKind uint8

const (
	// Flock is an open file's lock, from flock.
	Flock LockKind = iota
	// ProcessLock is a process's record lock, from F_SETLK.
	ProcessLock
	// FileLock is an open file's record lock, from F_OFD_SETLK.
	FileLock
)

// Lock is an advisory lock.
type Lock struct {
	Kind      LockKind
	Exclusive bool
	// Length is zero if the lock reaches to the end, however far that moves.
	Start, Length int64
}
