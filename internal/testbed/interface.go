package testbed

import (
	"fmt"

	"github.com/vishvananda/netlink"
)

const (
	defaultMTU = 1500
	maxMTU     = 65000 // of the bridge and its ports
)

// Traffic returns the bytes that have crossed the node's interface. The headers
// of a GSO packet count once, however many segments it stands for.
func (n *Node) Traffic() (sent, received uint64, err error) {
	err = n.onInterface(func(eth netlink.Link) error {
		counters := eth.Attrs().Statistics
		sent, received = counters.TxBytes, counters.RxBytes
		return nil
	})
	return sent, received, err
}

// SetMTU changes the MTU of the node's interface, which starts at 1500.
func (n *Node) SetMTU(mtu int) error {
	if mtu > maxMTU {
		return fmt.Errorf("set the MTU of %s to %d: the bridge allows %d at most", n.Name, mtu, maxMTU)
	}
	return n.onInterface(func(eth netlink.Link) error { return netlink.LinkSetMTU(eth, mtu) })
}

// onInterface calls f with the node's interface, in the node's network.
func (n *Node) onInterface(f func(eth netlink.Link) error) error {
	return n.InNetwork(func() error {
		eth, err := netlink.LinkByName("eth0")
		if err != nil {
			return err
		}
		return f(eth)
	})
}
