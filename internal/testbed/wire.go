package testbed

import (
	"errors"
	"fmt"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A wire takes a node's packets through this program, by way of two taps:
//
//	plain:    eth0 ── port ─────────────────────────────────── bridge
//	impaired: eth0 ── port ══ near ── two relays ── far ────── bridge
//
// The double line is a pair of tc redirects. The node's own interface is never
// touched, so its connections outlive the change.
type wire struct {
	near, far *tap
	out, in   *relay // from the node, and to it
	stop      int    // an eventfd that ends both relays
	running   sync.WaitGroup
}

// Impair makes the node's wire misbehave, in place of any earlier faults. Open
// connections survive, and a link that is cut stays so.
func (n *Node) Impair(f Faults) error {
	if err := f.validate(); err != nil {
		return fmt.Errorf("impair %s: %w", n.Name, err)
	}
	n.linkMu.Lock()
	defer n.linkMu.Unlock()
	if n.wire != nil {
		n.wire.set(f)
		return nil
	}
	w, err := newWire(n.Name, f)
	if err != nil {
		return fmt.Errorf("impair %s: %w", n.Name, err)
	}
	n.wire = w
	if err := n.splice(); err != nil {
		return errors.Join(fmt.Errorf("impair %s: %w", n.Name, err), n.unsplice())
	}
	return nil
}

// Repair undoes Impair, CutLink, and the node's part in any Partition. Packets
// that a Delay still holds are lost.
func (n *Node) Repair() error {
	return errors.Join(n.dropWire(), n.MendLink(), n.cluster.rejoin(n))
}

func (n *Node) dropWire() error {
	n.linkMu.Lock()
	defer n.linkMu.Unlock()
	if n.wire == nil {
		return nil
	}
	return n.unsplice()
}

// splice opens the way through the wire before it closes the plain one, so that
// there is always one.
func (n *Node) splice() error {
	if err := redirect(n.wire.near.link, n.port); err != nil {
		return err
	}
	if err := n.attach(n.wire.far.link); err != nil {
		return err
	}
	if err := redirect(n.port, n.wire.near.link); err != nil {
		return err
	}
	return netlink.LinkSetNoMaster(n.port)
}

func (n *Node) unsplice() error {
	w := n.wire
	n.wire = nil
	return errors.Join(n.attach(n.port), netlink.QdiscDel(ingress(n.port)), w.close())
}

// attach puts a link on the bridge, unless the node is cut off.
func (n *Node) attach(link netlink.Link) error {
	if n.cut {
		return netlink.LinkSetNoMaster(link)
	}
	return netlink.LinkSetMaster(link, n.cluster.bridge)
}

func (n *Node) setCut(cut bool) error {
	n.linkMu.Lock()
	defer n.linkMu.Unlock()
	n.cut = cut
	if n.wire != nil {
		return n.attach(n.wire.far.link)
	}
	return n.attach(n.port)
}

func newWire(name string, f Faults) (*wire, error) {
	near, err := newTap(name + "-near")
	if err != nil {
		return nil, err
	}
	far, err := newTap(name + "-far")
	if err != nil {
		return nil, errors.Join(err, near.close())
	}
	stop, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("make an eventfd: %w", err), far.close(), near.close())
	}
	w := &wire{
		near: near, far: far, stop: stop,
		out: &relay{from: near.fd, to: far.fd}, in: &relay{from: far.fd, to: near.fd},
	}
	w.set(f)
	w.running.Go(func() { w.out.run(stop) })
	w.running.Go(func() { w.in.run(stop) })
	return w, nil
}

func (w *wire) set(f Faults) {
	w.out.faults.Store(newSaboteur(f, 0))
	f.StallAfter = 0 // It is about what the node sends.
	w.in.faults.Store(newSaboteur(f, 1))
}

func (w *wire) close() error {
	if _, err := unix.Write(w.stop, []byte{1, 0, 0, 0, 0, 0, 0, 0}); err != nil {
		return fmt.Errorf("stop the relays: %w", err)
	}
	w.running.Wait()
	return errors.Join(w.out.err, w.in.err, unix.Close(w.stop), w.far.close(), w.near.close())
}
