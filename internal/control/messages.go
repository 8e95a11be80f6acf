// Package control is the protocol on a node's local socket, and its client.
// The command line imports it, so of runm it imports only ref and sibling.
package control

import (
	"encoding/json"
	"time"
)

// Version is runm's. It is a variable so that a release can set it with the linker's -X.
var Version = "0.1.0"

// Op is a request that a daemon answers, and the types of its two messages.
type Op[Request, Reply any] string

// None is the message of an Op that has nothing to say.
type None struct{}

// The requests.
const (
	Prepare  Op[PrepareRequest, PrepareReply] = "prepare"
	Examine  Op[Container, ExamineReply]      = "examine"
	Describe Op[None, NodeInfo]               = "describe"
	List     Op[None, ListReply]              = "list"
	Inspect  Op[Seed, SeedInfo]               = "inspect"
	Renew    Op[RenewRequest, None]           = "renew"
	Reclaim  Op[Seed, None]                   = "reclaim"

	// Export writes a seed to the file that comes with the request, and Import reads
	// one. Both send an Event now and then, with their progress.
	Export Op[Seed, None]                  = "export"
	Import Op[ImportRequest, PrepareReply] = "import"

	Nodes Op[None, []NodeInfo] = "nodes"
	// Drain sends an Event for each seed that it has handed over.
	Drain Op[DrainRequest, None] = "drain"

	// Stop ends the daemon with its seeds and children. Restart has it execute itself
	// anew, and Yield has a stand-in exit; both leave those to the next daemon.
	Stop    Op[None, None] = "stop"
	Restart Op[None, None] = "restart"
	Yield   Op[None, None] = "yield"
	Reload  Op[None, None] = "reload"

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

	// Lend returns a shell's namespaces, for a cold start.
	Lend Op[LendRequest, LendReply] = "lend"
)

// Seed is a ref, or a name and its scope.
type Seed struct {
	Word  string
	Scope string `json:",omitempty"`
	// Here looks for a name among this node's own seeds alone.
	Here bool `json:",omitempty"`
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
	Replicas    int           `json:",omitempty"`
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

// ImportRequest makes a seed of an exported one.
type ImportRequest struct {
	Name, Scope string
	TTL         time.Duration // zero for the one that it had
	Replicas    int
}

// DrainRequest begins a node's drain, or cancels it.
type DrainRequest struct {
	Cancel bool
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

// ChildSocketDir is where a child of a Fork request has its ForkSocketFile.
const ChildSocketDir = "/dev/runm-fork"

// Program is what a child's own bundle would have run.
type Program struct {
	Args, Env []string
}

// RenewRequest gives a seed a new time to live, or with zero its own again.
type RenewRequest struct {
	Seed
	TTL time.Duration
}

// NodeInfo describes a node. Users see it as it is.
type NodeInfo struct {
	ID      string    `json:"id"`
	Name    string    `json:"name"`
	Addr    string    `json:"address,omitempty"`
	Status  string    `json:"status"` // ready or draining
	Engine  string    `json:"engine"`
	Version string    `json:"version"`
	Since   time.Time `json:"since"`

	Seeds      int    `json:"seeds"`
	Children   int    `json:"children"`
	StoreBytes uint64 `json:"storeBytes"`

	// The rest is known of the node that was asked.
	Self    bool     `json:"self"`
	RDMA    string   `json:"rdma,omitempty"` // its device
	Keys    []string `json:"keys,omitempty"` // fingerprints; the first signs
	StandIn bool     `json:"standIn,omitempty"`
}

// SeedInfo is what a node knows of a seed. Users see it as it is.
type SeedInfo struct {
	ID      string    `json:"id"`
	Ref     string    `json:"ref"` // without its key
	Name    string    `json:"name,omitempty"`
	Scope   string    `json:"scope,omitempty"`
	Status  string    `json:"status"`         // ready, expired, reclaimed or failed
	Local   bool      `json:"local"`          // prepared or imported on this node
	Role    string    `json:"role,omitempty"` // origin, replica or cache; none if this node lacks it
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
	ServedBytes     uint64 `json:"servedBytes"` // to other nodes, over TCP
	EvictedBytes    uint64 `json:"evictedBytes"`

	Replicas int `json:"replicas"` // that were asked for
	// Keepers are the other nodes that have all of it, and Source the one that this reads from.
	Keepers []string `json:"keepers,omitempty"`
	Source  string   `json:"source,omitempty"`
	// Holders is set by List, in a cluster.
	Holders []Holder `json:"holders,omitempty"`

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

// Holder is a node that has some of a seed.
type Holder struct {
	Node       string `json:"node"`
	Role       string `json:"role"`
	Whole      bool   `json:"whole"`
	StoreBytes uint64 `json:"storeBytes"`
	Children   int    `json:"children"`
}

// ListReply is the node's seeds, and the cluster's unless there is a warning.
type ListReply struct {
	Seeds   []SeedInfo
	Warning string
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
	// ForkSocket, if set, gives each child one, whose prepares are as this says.
	ForkSocket *PrepareRequest `json:",omitempty"`

	// Token tells these children from others, for a caller whose daemon has gone.
	Token string
	// Rejoin is what that caller has heard so far.
	Rejoin *Heard `json:",omitempty"`
}

// Heard is how many children of a Fork have started, and those that have not exited.
// The last that has exited is there too, as false.
type Heard struct {
	Started int
	Running map[string]bool
}

// Event says that a child of a Fork has started, or has exited and is gone.
type Event struct {
	ID     string
	Pid    int
	Exited bool   `json:",omitempty"`
	Status int    `json:",omitempty"` // as a shell reports it, or StatusLost
	Reason string `json:",omitempty"` // why the node killed it

	// The progress of other requests.
	Done, Total uint64 `json:",omitempty"`
}

// StatusLost is that of a child whose daemon was replaced, if the kernel has not kept it.
const StatusLost = -1

// OpenReply is what the builder of a child must know of its seed.
type OpenReply struct {
	Ref               string // without its key
	Base              uint64
	Program           string // the digest of the parent's image and command, if it ran here
	UID, GID          uint32 // of the parent's bundle
	Engine, Transport string
	WritesRoot        bool // A child may be given files in its root.
}

// LendRequest has the bundle's seccomp profile in libcontainer's form, if it has one.
type LendRequest struct {
	Profile json.RawMessage `json:",omitempty"`
}

// LendReply is that profile, compiled.
type LendReply struct {
	BPF   []byte
	Flags uint32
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
