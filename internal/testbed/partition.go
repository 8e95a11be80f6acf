package testbed

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
)

// nowhere is the address of Ethernet's pause frames, which a bridge drops. One
// that is merely unknown would be flooded to every node.
var nowhere = net.HardwareAddr{0x01, 0x80, 0xc2, 0, 0, 0x01}

// A block keeps one node's packets from another, with a false neighbour entry.
type block struct{ from, to *Node }

// Partition makes packets between the two groups vanish. All other pairs still
// talk, and partitions add up.
func (c *Cluster) Partition(a, b []*Node) error {
	if i := slices.IndexFunc(a, func(n *Node) bool { return slices.Contains(b, n) }); i >= 0 {
		return fmt.Errorf("%s is on both sides of a partition", a[i].Name)
	}
	c.blocksMu.Lock()
	defer c.blocksMu.Unlock()
	var errs []error
	for _, one := range a {
		for _, other := range b {
			errs = append(errs, c.addBlock(block{one, other}), c.addBlock(block{other, one}))
		}
	}
	return errors.Join(errs...)
}

// Heal undoes every Partition.
func (c *Cluster) Heal() error { return c.removeBlocks(func(block) bool { return true }) }

func (c *Cluster) rejoin(n *Node) error {
	return c.removeBlocks(func(b block) bool { return b.from == n || b.to == n })
}

func (c *Cluster) addBlock(b block) error {
	if err := b.change(netlink.NeighSet); err != nil {
		return fmt.Errorf("part %s from %s: %w", b.from.Name, b.to.Name, err)
	}
	c.blocks[b] = true
	return nil
}

func (c *Cluster) removeBlocks(matches func(block) bool) error {
	c.blocksMu.Lock()
	defer c.blocksMu.Unlock()
	var errs []error
	for b := range c.blocks {
		if !matches(b) {
			continue
		}
		delete(c.blocks, b)
		if err := b.change(netlink.NeighDel); err != nil {
			errs = append(errs, fmt.Errorf("rejoin %s to %s: %w", b.from.Name, b.to.Name, err))
		}
	}
	return errors.Join(errs...)
}

func (b block) change(apply func(*netlink.Neigh) error) error {
	host, _, err := net.SplitHostPort(b.to.Addr)
	if err != nil {
		return err
	}
	return b.from.onInterface(func(eth netlink.Link) error {
		return apply(&netlink.Neigh{
			LinkIndex: eth.Attrs().Index, State: netlink.NUD_PERMANENT, IP: net.ParseIP(host), HardwareAddr: nowhere,
		})
	})
}
