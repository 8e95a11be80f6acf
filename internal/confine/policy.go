// Package confine says what a bundle allows its process to do, and adds the
// steps that bind a stub's threads to that. Of runm, it imports only stub and
// osthread.
package confine

// Caps holds the five capability sets, one bit to a capability.
type Caps struct {
	Effective, Permitted, Inheritable, Bounding, Ambient uint64
}

// Creds says who a thread is, in the ids of its own user namespace.
type Creds struct {
	UID, GID   [4]uint32 // real, effective, saved and file system
	Groups     []uint32  // sorted
	Caps       Caps
	NoNewPrivs bool
	Securebits uint32
}

// Filter is a compiled seccomp filter.
type Filter struct {
	BPF   []byte
	Flags uint32 // SECCOMP_FILTER_FLAG_*
}

// Policy is the part of a bundle's confinement that a stub must take on last,
// because it needs more rights than that to become a child.
type Policy struct {
	// Creds are what a cold start's process has once it is executed.
	Creds Creds
	// KeepGroups is set where setgroups is denied, as in some user namespaces.
	KeepGroups bool
	// NamedLimits has a bit for each resource limit that the bundle sets.
	NamedLimits uint32
	// Tmpfs is the result of OwnTmpfs.
	Tmpfs []string
	// SharedIPC is the result of SharesIPC.
	SharedIPC bool
	// AppArmor is set if the stub has a profile already.
	AppArmor bool
	// Filter is nil if the bundle has no seccomp profile.
	Filter *Filter

	unbound uint64 // what the stub's bounding set has lost already
}
