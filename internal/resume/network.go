package resume

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/osthread"
)

// network is what a plan needs to know to make the child's sockets.
type network struct {
	addresses  []netip.Addr   // the child's, if a socket is bound to one of the parent's
	interfaces map[string]int // the indexes of those that sockets have joined groups on
	// stale holds the sockets' files that the child has from its image or its seed.
	stale map[string]bool
	// answer is what the fork socket says to this child.
	answer []byte
}

// boundTo returns the part of an Internet sockaddr that is the address.
func boundTo(s *descriptor.Socket) (field []byte, addr netip.Addr) {
	switch {
	case len(s.Local) == 0, s.Domain != unix.AF_INET && s.Domain != unix.AF_INET6:
		return nil, addr
	case s.Domain == unix.AF_INET:
		field = s.Local[4:8]
	default:
		field = s.Local[8:24]
	}
	addr, _ = netip.AddrFromSlice(field)
	if addr.Is4In6() {
		field = field[12:]
	}
	return field, addr.Unmap()
}

func isOwnAddress(addr netip.Addr) bool { return addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast() }

// look enters the child's network, if a socket depends on what that has.
func (n *network) look(pid int, sockets []descriptor.Socket) error {
	if !slices.ContainsFunc(sockets, func(s descriptor.Socket) bool { _, addr := boundTo(&s); return isOwnAddress(addr) || len(s.Groups) > 0 }) {
		return nil
	}
	return osthread.Run(func() error {
		namespace, err := netns.GetFromPid(pid)
		if err != nil {
			return err
		}
		defer namespace.Close()
		if err := netns.Set(namespace); err != nil {
			return err
		}
		all, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
		if err != nil {
			return fmt.Errorf("list the child's addresses: %w", err)
		}
		for _, a := range all {
			if addr, _ := netip.AddrFromSlice(a.IP); addr.Unmap().IsGlobalUnicast() {
				n.addresses = append(n.addresses, addr.Unmap())
			}
		}
		return n.findInterfaces(sockets)
	})
}

func (n *network) findInterfaces(sockets []descriptor.Socket) error {
	n.interfaces = make(map[string]int)
	for _, s := range sockets {
		for _, g := range s.Groups {
			link, err := netlink.LinkByName(g.Interface)
			if err != nil {
				return fmt.Errorf("the parent had joined a multicast group on %s (%w); give the child an interface of that name", g.Interface, err)
			}
			n.interfaces[g.Interface] = link.Attrs().Index
		}
	}
	return nil
}

// localAddress moves a socket from an address of the parent's to one of the
// child's, or to all of them if its engine has given it none yet.
func localAddress(s descriptor.Socket, own []netip.Addr) []byte {
	s.Local = slices.Clone(s.Local)
	field, addr := boundTo(&s)
	if !isOwnAddress(addr) || slices.Contains(own, addr) {
		return s.Local
	}
	clear(field)
	if i := slices.IndexFunc(own, func(a netip.Addr) bool { return a.Is4() == addr.Is4() }); i >= 0 {
		copy(field, own[i].AsSlice())
	}
	if s.Domain == unix.AF_INET6 {
		clear(s.Local[24:]) // The scope of a link-local address.
	}
	return s.Local
}
