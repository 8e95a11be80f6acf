package descriptor

// Owner says whom an open file sends SIGIO and SIGURG to.
type Owner struct {
	// Kind and ID are a struct f_owner_ex. ID is zero for nobody.
	Kind, ID int32
	// Signal takes the place of SIGIO, unless it is zero.
	Signal int
	Async  bool
}

// Values of Kind.
const (
	OwnerThread = iota
	OwnerProcess
	OwnerGroup
)
