package descriptor

// ThreadSettings are what a thread has told the kernel about itself. Each is nil
// or zero if it is still as the container began.
type ThreadSettings struct {
	Personality *uint32 `cbor:",omitempty"`
	Securebits  uint32  `cbor:",omitempty"`
	// DeathSignal is for when the process's parent ends.
	DeathSignal int  `cbor:",omitempty"`
	NoTSC       bool `cbor:",omitempty"`
	// StoreBypass and IndirectBranch are controls for PR_SET_SPECULATION_CTRL.
	StoreBypass    int `cbor:",omitempty"`
	IndirectBranch int `cbor:",omitempty"`

	Scheduler  *Scheduler `cbor:",omitempty"`
	Nice       *int       `cbor:",omitempty"`
	IOPriority *int       `cbor:",omitempty"`
	// Affinity has a bit for each CPU.
	Affinity   []byte `cbor:",omitempty"`
	TimerSlack uint64 `cbor:",omitempty"` // in nanoseconds
}

// Scheduler holds the arguments of sched_setscheduler.
type Scheduler struct {
	Policy, Priority uint32
}

// ProcessSettings are ThreadSettings that all threads share.
type ProcessSettings struct {
	Subreaper bool `cbor:",omitempty"`
	// THPDisable and MDWE are as their prctl calls return them.
	THPDisable uint32 `cbor:",omitempty"`
	MDWE       uint32 `cbor:",omitempty"`
	// MergeAll offers all memory to KSM.
	MergeAll bool `cbor:",omitempty"`
	// AMX is set if it has asked for leave to use those registers.
	AMX bool `cbor:",omitempty"`

	OOMScore   *int `cbor:",omitempty"`
	CoreFilter *int `cbor:",omitempty"`
}
