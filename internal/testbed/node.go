package testbed

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Node stands for one machine: it has its own directories and network.
type Node struct {
	Name string
	Addr string // where its daemon listens: IP:PORT
	Root string // runm's --root
	Dir  string // runm's --node

	runm   string
	log    string
	netns  *os.File
	port   netlink.Link // its veth's end on the bridge
	daemon *exec.Cmd    // nil unless StartDaemon started one
	exited chan struct{}

	cluster *Cluster

	linkMu sync.Mutex
	cut    bool
	wire   *wire // nil unless the node is impaired
}

// InNetwork calls f in the node's network namespace. Sockets that f opens and
// processes that it starts stay there; goroutines that it starts are outside.
func (n *Node) InNetwork(f func() error) error {
	return awayFromNetwork(func() error {
		if err := unix.Setns(int(n.netns.Fd()), unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("enter the network of %s: %w", n.Name, err)
		}
		return f()
	})
}

// NetworkPath names the node's network namespace, for a container to join.
func (n *Node) NetworkPath() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), n.netns.Fd()) }

// Command returns a runm command with the node's directories, for Start or Run.
func (n *Node) Command(args ...string) *exec.Cmd {
	return exec.Command(n.runm, append([]string{"--root", n.Root, "--node", n.Dir}, args...)...)
}

// Runm runs runm to its end, and returns its output without the last newline.
// Any exit code but 0 is an error.
func (n *Node) Runm(args ...string) (string, error) { return n.Output(n.Command(args...)) }

// Output is Runm for any command.
func (n *Node) Output(cmd *exec.Cmd) (string, error) {
	result, err := n.Run(cmd)
	if err == nil && result.Code != 0 {
		err = fmt.Errorf("%s: exit code %d: %s", describe(cmd), result.Code, result.Stderr)
	}
	return strings.TrimSuffix(result.Stdout, "\n"), err
}

// Seed is the part of `runm seed inspect` that is measured.
type Seed struct {
	DescriptorBytes int64  `json:"descriptorBytes"`
	MemoryBytes     int64  `json:"memoryBytes"`
	FetchedBytes    int64  `json:"fetchedBytes"`
	HeldBytes       int64  `json:"heldBytes"`
	Faults          int64  `json:"faults"`
	RDMAReads       int64  `json:"rdmaReads"`
	Fallbacks       int64  `json:"fallbacks"`
	Engine          string `json:"engine"`
	StoreBytes      int64  `json:"storeBytes"`
	PauseMicros     int64  `json:"pauseMicros"`
	DrainMicros     int64  `json:"drainMicros"`
	Drained         bool   `json:"drained"`
	Children        int    `json:"children"`
}

// Inspect returns what the node knows of a seed.
func (n *Node) Inspect(ref string) (Seed, error) {
	var seed Seed
	out, err := n.Runm("seed", "inspect", ref)
	if err != nil {
		return seed, err
	}
	if err := json.Unmarshal([]byte(out), &seed); err != nil {
		return seed, fmt.Errorf("read the output of seed inspect: %w", err)
	}
	return seed, nil
}

// AwaitDrained waits until a seed no longer needs its parent's container.
func (n *Node) AwaitDrained(ref string) (seed Seed, err error) {
	timeout := Await(func() error {
		if seed, err = n.Inspect(ref); err == nil && !seed.Drained {
			return errors.New("the seed is not drained")
		}
		return nil
	})
	return seed, errors.Join(err, timeout)
}

// Containers lists the ids that have state under the node's root.
func (n *Node) Containers() ([]string, error) {
	entries, err := os.ReadDir(n.Root)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var ids []string
	for _, entry := range entries {
		if entry.IsDir() {
			ids = append(ids, entry.Name())
		}
	}
	return ids, err
}

// CutLink makes the network lose all that the node sends or is sent. The node
// gets no sign of it: its own interface stays up.
func (n *Node) CutLink() error { return n.setCut(true) }

// MendLink undoes CutLink.
func (n *Node) MendLink() error { return n.setCut(false) }

// Close deletes the node's containers, and ends its daemon and whatever else
// runs in its network. Its directories go with the test bed.
func (n *Node) Close() error {
	errs := []error{n.deleteContainers()}
	if n.dial() == nil {
		errs = append(errs, n.StopDaemon())
	}
	errs = append(errs, Await(n.killAll), n.dropWire(), n.cluster.rejoin(n), n.findRace())
	return errors.Join(append(errs, netlink.LinkDel(n.port), n.netns.Close())...)
}

func (n *Node) deleteContainers() error {
	ids, err := n.Containers()
	errs := []error{err}
	for _, id := range ids {
		_, err := n.Runm("delete", "--force", id)
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// killAll fails until it finds nothing to kill.
func (n *Node) killAll() error {
	pids, err := n.Processes()
	if err != nil || len(pids) == 0 {
		return err
	}
	signalAll(pids, unix.SIGKILL)
	return fmt.Errorf("processes %v of %s outlive SIGKILL", pids, n.Name)
}

// Processes lists the processes in the node's own network namespace: its daemon
// with its helpers, and commands. Containers have namespaces of their own.
func (n *Node) Processes() ([]int, error) {
	netns, err := n.netns.Stat()
	if err != nil {
		return nil, err
	}
	all, err := Pids()
	var pids []int
	for _, pid := range all {
		info, err := os.Stat(fmt.Sprintf("/proc/%d/ns/net", pid))
		// One of this program's threads may be visiting.
		if err == nil && os.SameFile(info, netns) && pid != os.Getpid() {
			pids = append(pids, pid)
		}
	}
	return pids, err
}
