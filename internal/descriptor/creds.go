package descriptor

// Creds says who a thread had become, in the ids of its own user namespace. A
// child gets no more of it than its bundle allows.
type Creds struct {
	UID, GID [4]uint32 // real, effective, saved and file system
	Groups   []uint32

	Effective, Permitted, Inheritable, Bounding, Ambient uint64

	NoNewPrivs bool
}
