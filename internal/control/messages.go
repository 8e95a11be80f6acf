// Package control is the protocol on a node's local socket, and its client.
// The command line imports it, so of runm it imports only ref.
package control

import (
	"encoding/json"
	"time"
)

// Op is a request that a daemon answers, and the types of its two messages.
type Op[Request, Reply any] string

// None is the message of an Op that has nothing to say.
type None struct{}

// The requests.
const (
	Prepare  Op[PrepareRequest, PrepareReply] = "prepare"
	Examine  Op[Container, ExamineReply]      = "examine"
	Describe Op[None, NodeInfo]               = "describe"
	List     Op[None, []SeedInfo]             = "list"
	Inspect  Op[Seed, SeedInfo]               = "inspect"
	Renew    Op[RenewRequest, None]           = "renew"
	Reclaim  Op[Seed, None]                   = "reclaim"
	Stop     Op[None, None]                   = "stop"

	// Offer makes a fork socket. The daemon keeps it if the container exists
	// when the connection closes.
	Offer Op[OfferRequest, OfferReply] = "offer"

	// Fork has the daemon start children of its own. It takes their stdin,
	// stdout and stderr, and sends an Event as each starts and exits. They are
	// killed if the connection closes.
	Fork Op[ForkRequest, None] = "fork"

	// A child that must descend from the caller takes three steps. Open keeps
	// a seed for the connection, and returns a shell's namespaces. The caller
	// builds the container, and hands Resume its stub's control socket and
	// pidfd. Start, on any connection, lets the child run.
	Open   Op[Seed, OpenReply]            = "open"
	Resume Op[ResumeRequest, ResumeReply] = "resume"
	Start  Op[Container, None]            = "start"
)

// Seed is a ref, or a name and its scope.
type Seed struct {
	Word  string
	Scope string `json:",omitempty"`
}

// DefaultScope is the scope of a name that is given none.
const DefaultScope = "default"

// Container names a container.
type Container struct {
	Root, ID string
}

// PrepareRequest asks for a seed of a running container.
type PrepareRequest struct {
	Container
	Name, Scope string
	TTL         time.Duration // zero for the default
	// Own is set if the container has chosen the name. It then can't take it
	// from a seed of another image or command.
	Own bool
	// Drain delays the reply until the seed no longer needs the parent.
	Drain bool
}

// PrepareReply holds the ref, key and all.
type PrepareReply struct {
	Ref string
}

// ExamineReply is what a prepare would be refused for, and what a child would lack.
type ExamineReply struct {
	Obstacles, Resets []string
}

// OfferRequest lets a container prepare itself under a name.
type OfferRequest struct {
	Container
	Name, Scope string
}

// OfferReply is the directory that holds the ForkSocketFile.
type OfferReply struct {
	Dir string
}

// ForkSocketFile is the name of a fork socket.
const ForkSocketFile = "socket"

// Program is what a child's own bundle would have run.
type Program struct {
	Args, Env []string
}

// RenewRequest gives a seed a new time to live, or with zero its own again.
type RenewRequest struct {
	Seed
	TTL time.Duration
}

// NodeInfo says how a node serves memory.
type NodeInfo struct {
	Engine string
	RDMA   string // its device, if it uses one
}

// SeedInfo is what a node knows of a seed. Users see it as it is.
type SeedInfo struct {
	ID      string    `json:"id"`
	Ref     string    `json:"ref"` // without its key
	Name    string    `json:"name,omitempty"`
	Scope   string    `json:"scope,omitempty"`
	Status  string    `json:"status"` // ready, expired, reclaimed or failed
	Local   bool      `json:"local"`  // prepared on this node
	Expires time.Time `json:"expires"`
	Parent  Parent    `json:"parent"`

	Threads  int `json:"threads"`
	Layers   int `json:"layers"`
	Children int `json:"children"`

	DescriptorBytes int    `json:"descriptorBytes"`
	MemoryBytes     uint64 `json:"memoryBytes"`
	StoreBytes      uint64 `json:"storeBytes"`
	FetchedBytes    uint64 `json:"fetchedBytes"`
	WorkingSetBytes uint64 `json:"workingSetBytes"`

	Engine    string `json:"engine"`
	Transport string `json:"transport"`
	Faults    uint64 `json:"faults"`
	CacheHits uint64 `json:"cacheHits"`
	RDMAReads uint64 `json:"rdmaReads"`
	RDMABytes uint64 `json:"rdmaBytes"` // with the descriptor, unlike FetchedBytes
	Fallbacks uint64 `json:"fallbacks"` // the kernel engine's reads over TCP

	// The rest is known where the seed was prepared.
	HeldBytes   uint64 `json:"heldBytes"`
	PauseMicros int64  `json:"pauseMicros"`
	Drained     bool   `json:"drained"`
	DrainMicros int64  `json:"drainMicros"`
}

// Parent describes the container that a seed was made from.
type Parent struct {
	ID   string   `json:"id"`
	Args []string `json:"args"`
	Cwd  string   `json:"cwd"`
	UID  uint32   `json:"uid"`
	GID  uint32   `json:"gid"`
}

// ForkRequest asks for Count children, of which Parallel run at a time.
type ForkRequest struct {
	Seed
	Root            string
	Bundle          string // absolute, or empty for the parent's configuration
	Count, Parallel int
	Eager           bool
	SystemdCgroup   bool
}

// Event says that a child of a Fork has started, or has exited and is gone.
type Event struct {
	ID     string
	Pid    int
	Exited bool   `json:",omitempty"`
	Status int    `json:",omitempty"` // as a shell reports it
	Reason string `json:",omitempty"` // why the node killed it
}

// OpenReply is what the builder of a child must know of its seed.
type OpenReply struct {
	Ref               string // without its key
	Base              uint64
	Program           string // the digest of the parent's image and command, if it ran here
	UID, GID          uint32 // of the parent's bundle
	Engine, Transport string
	WritesRoot        bool // A child may be given files in its root.
}

// ResumeRequest turns a stub into a child of the connection's seed.
type ResumeRequest struct {
	Container
	Pid     int
	Eager   bool
	Program Program
	// Confinement is a confine.Terms.
	Confinement json.RawMessage
}

// ResumeReply says what became of the stub.
type ResumeReply struct {
	TimeNamespace bool
}
