package testbed

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// tapQueue is how many frames wait for a relay before the kernel drops one.
const tapQueue = 1 << 14

// A tap is an interface whose frames this program reads and writes. It offers no
// offloads, so the kernel splits GSO packets and fills in checksums for it.
type tap struct {
	fd   int
	link netlink.Link
}

func newTap(name string) (*tap, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	t := &tap{fd: fd}
	if err := t.create(name); err != nil {
		return nil, errors.Join(fmt.Errorf("make the tap %s: %w", name, err), t.close())
	}
	return t, nil
}

func (t *tap) create(name string) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(t.fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	if t.link, err = netlink.LinkByName(name); err != nil {
		return err
	}
	return errors.Join(netlink.LinkSetMTU(t.link, maxMTU), netlink.LinkSetTxQLen(t.link, tapQueue), netlink.LinkSetUp(t.link))
}

// close removes the interface by name, since a child between fork and exec may
// hold the descriptor too.
func (t *tap) close() (err error) {
	if t.link != nil {
		err = netlink.LinkDel(t.link)
	}
	return errors.Join(err, unix.Close(t.fd))
}

// redirect sends all that arrives at one link out of another.
func redirect(from, to netlink.Link) error {
	qdisc := ingress(from)
	err := netlink.QdiscAdd(qdisc)
	if err == nil {
		// With no selector, u32 matches everything.
		err = netlink.FilterAdd(&netlink.U32{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: qdisc.LinkIndex, Parent: qdisc.Handle, Protocol: unix.ETH_P_ALL},
			Actions:     []netlink.Action{netlink.NewMirredAction(to.Attrs().Index)},
		})
	}
	if err != nil {
		return fmt.Errorf("redirect %s to %s, which needs sch_ingress, cls_u32 and act_mirred: %w", from.Attrs().Name, to.Attrs().Name, err)
	}
	return nil
}

func ingress(link netlink.Link) *netlink.Ingress {
	return &netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_INGRESS, Handle: netlink.MakeHandle(0xffff, 0),
	}}
}
