package testbed

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	bridgeName = "bridge0"
	daemonPort = "7477"
)

// A Cluster is a bridge, and the nodes plugged into it. A test bed has one at
// most. The bridge has an address too, so the program can reach every node.
type Cluster struct {
	// Key returns the file with the cluster key, which the first call makes.
	Key func() (string, error)
	// Homes is where the nodes that are added have their state. It begins as Scratch.
	Homes string

	runm   string
	bridge netlink.Link
	nodes  atomic.Uint32

	blocksMu sync.Mutex
	blocks   map[block]bool
}

// NewCluster makes a cluster whose nodes run the runm in the directory bin.
func NewCluster(bin string) (*Cluster, error) {
	if err := requireInside(); err != nil {
		return nil, err
	}
	runm, err := filepath.Abs(filepath.Join(bin, "runm"))
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(runm); err != nil {
		return nil, fmt.Errorf("%w: build it with make", err)
	}
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.Flags = bridgeName, net.FlagUp
	// Left to itself a bridge takes its address from a port, and ports come and go.
	attrs.HardwareAddr = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	c := &Cluster{Homes: Scratch(), runm: runm, bridge: &netlink.Bridge{LinkAttrs: attrs}, blocks: map[block]bool{}}
	c.Key = sync.OnceValues(c.NewKey)
	if err := netlink.LinkAdd(c.bridge); err != nil {
		return nil, fmt.Errorf("make a bridge: %w", err)
	}
	if err := netlink.AddrAdd(c.bridge, hostAddr(0xfffe)); err != nil {
		return nil, fmt.Errorf("address the bridge: %w", err)
	}
	return c, nil
}

// NewKey makes a key that no node has yet, and returns its file.
func (c *Cluster) NewKey() (string, error) {
	dir, err := os.MkdirTemp(Scratch(), "key-")
	if err != nil {
		return "", err
	}
	file := filepath.Join(dir, "cluster.key")
	if out, err := exec.Command(c.runm, "keygen", file).CombinedOutput(); err != nil {
		return "", fmt.Errorf("runm keygen: %w: %s", err, out)
	}
	return file, nil
}

// StartNode adds a node, and starts its daemon with the cluster key.
func (c *Cluster) StartNode() (*Node, error) {
	key, err := c.Key()
	if err != nil {
		return nil, err
	}
	n, err := c.AddNode()
	if err != nil {
		return nil, err
	}
	if err := n.StartDaemon(key); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// AddNode adds a node with no daemon.
func (c *Cluster) AddNode() (*Node, error) {
	number := c.nodes.Add(1)
	name, addr := fmt.Sprintf("node%d", number), hostAddr(number)
	home := filepath.Join(c.Homes, name)
	if err := os.Mkdir(home, 0o755); err != nil {
		return nil, err
	}
	netns, err := newNetns()
	if err != nil {
		return nil, err
	}
	n := &Node{
		Name: name, Addr: net.JoinHostPort(addr.IP.String(), daemonPort),
		Root: filepath.Join(home, "root"), Dir: filepath.Join(home, "node"),
		runm: c.runm, log: filepath.Join(home, "daemon.log"), netns: netns, cluster: c,
	}
	if err := c.plugIn(n, addr); err != nil {
		return nil, errors.Join(fmt.Errorf("plug %s in: %w", name, err), netns.Close())
	}
	return n, nil
}

func (c *Cluster) plugIn(n *Node, addr *netlink.Addr) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MasterIndex = n.Name, c.bridge.Attrs().Index
	attrs.MTU = maxMTU // The bridge takes the least of its ports'.
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = "eth0", netlink.NsFd(n.netns.Fd())
	veth.PeerMTU = defaultMTU
	if err := netlink.LinkAdd(veth); err != nil {
		return err
	}
	n.port = veth
	if err := netlink.LinkSetUp(veth); err != nil {
		return err
	}
	return n.onInterface(func(eth netlink.Link) error {
		return errors.Join(netlink.AddrAdd(eth, addr), linkUp("eth0"), linkUp("lo"))
	})
}

func hostAddr(number uint32) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: net.IPv4(10, 77, byte(number>>8), byte(number)), Mask: net.CIDRMask(16, 32)}}
}

const threadNetns = "/proc/thread-self/ns/net"

// newNetns makes a network namespace that only the file keeps alive.
func newNetns() (netns *os.File, err error) {
	err = awayFromNetwork(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("make a network namespace: %w", err)
		}
		netns, err = os.Open(threadNetns)
		return err
	})
	return netns, err
}

// awayFromNetwork lets f move its thread to another network namespace, and
// brings the thread back.
func awayFromNetwork(f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(threadNetns)
	if err != nil {
		return err
	}
	defer home.Close()
	defer func() {
		if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(fmt.Sprintf("a thread is stranded in a node's network: %v", err))
		}
	}()
	return f()
}

// InNetworkOf is Node.InNetwork for the network namespace of a process.
func InNetworkOf(pid int, f func() error) error {
	netns, err := os.Open(fmt.Sprintf("/proc/%d/ns/net", pid))
	if err != nil {
		return err
	}
	defer netns.Close()
	return (&Node{Name: fmt.Sprint("process ", pid), netns: netns}).InNetwork(f)
}
