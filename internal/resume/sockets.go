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
	"github.com/runm-project/runm/internal/stub"
)

// network is what a plan needs to know to make the child's sockets.
type network struct {
	addresses []netip.Addr // the child's, if a socket is bound to one of the parent's
	// stale holds the sockets' files that the child has from its image or its seed.
	stale map[string]bool
	// answer is what the fork socket says to this child.
	answer []byte
}

// boundTo returns the part of an Internet sockaddr that is the address.
func boundTo(s *descriptor.Socket) (field []byte, addr netip.Addr) {
	switch {
	case len(s.Local) == 0, s.Domain == unix.AF_UNIX:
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

func ownAddresses(pid int, sockets []descriptor.Socket) (own []netip.Addr, _ error) {
	if !slices.ContainsFunc(sockets, func(s descriptor.Socket) bool { _, addr := boundTo(&s); return isOwnAddress(addr) }) {
		return nil, nil
	}
	err := osthread.Run(func() error {
		namespace, err := netns.GetFromPid(pid)
		if err != nil {
			return err
		}
		defer namespace.Close()
		if err := netns.Set(namespace); err != nil {
			return err
		}
		all, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
		for _, a := range all {
			if addr, _ := netip.AddrFromSlice(a.IP); addr.Unmap().IsGlobalUnicast() {
				own = append(own, addr.Unmap())
			}
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("list the child's addresses: %w", err)
	}
	return own, nil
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

func (t *table) planSockets(n *network) {
	d := t.d
	files := t.filesOf(descriptor.SocketFile, len(d.Sockets))
	finish := func(i, fd int) {
		s := &d.Sockets[i]
		for how, shut := range []bool{unix.SHUT_RD: s.ShutRead, unix.SHUT_WR: s.ShutWrite} {
			if shut {
				t.p.Call("shut a socket down", unix.SYS_SHUTDOWN, fd, how)
			}
		}
		for _, file := range files[i] {
			t.setFlags(fd, d.Files[file].Flags)
			t.assign(file, fd)
		}
	}

	for i := range d.Sockets {
		if len(files[i]) == 0 {
			continue
		}
		switch s := &d.Sockets[i]; s.State {
		case descriptor.Reset:
			finish(i, t.planReset())
		case descriptor.Open, descriptor.Listening:
			finish(i, t.planBound(s, n))
		case descriptor.Paired:
			if peer := &d.Sockets[s.Peer]; s.Peer > i {
				ends := t.planPair(s, peer.Options, s.Unread)
				t.send(ends[0], peer.Unread)
				finish(i, ends[0])
				finish(s.Peer, ends[1])
			}
		case descriptor.Widowed:
			finish(i, t.planPair(s, roomFor(s.Unread), s.Unread)[0])
		case descriptor.Asking:
			finish(i, t.planPair(s, roomFor(n.answer), n.answer)[0])
		}
	}
}

func (t *table) planOptions(options []descriptor.SocketOption, fd int) {
	for _, o := range options {
		t.p.Call(fmt.Sprintf("set socket option %d at level %d", o.Name, o.Level), unix.SYS_SETSOCKOPT, fd, o.Level, o.Name, o.Value, len(o.Value))
	}
}

func (t *table) planBound(s *descriptor.Socket, n *network) int {
	p, file := t.p, s.File()
	if s.Dir != "" {
		enter(p, s.Dir)
	}
	fd := t.hold(p.Call("make a socket", unix.SYS_SOCKET, s.Domain, s.Type, s.Protocol).Result(), 0)
	t.planOptions(s.Options, fd)
	if n.stale[file] {
		p.Call("remove the old "+file, unix.SYS_UNLINK, file)
	}
	if len(s.Local) > 0 {
		what := "bind the socket " + file + " (a child can't share its file with its parent)"
		if _, addr := boundTo(s); addr.IsValid() {
			what = fmt.Sprintf("bind a socket to port %d", int(s.Local[2])<<8|int(s.Local[3]))
		}
		bind := p.Call(what, unix.SYS_BIND, fd, localAddress(*s, n.addresses), len(s.Local))
		if len(s.Remote) > 0 { // A client can do with another port.
			bind.Tolerate(unix.EADDRINUSE)
		}
	}
	if file != "" {
		p.Call("set the mode of "+file, unix.SYS_CHMOD, file, s.Mode&0o777)
		p.Call("set the owner of "+file, unix.SYS_LCHOWN, file, s.UID, s.GID).Tolerate(unix.EPERM, unix.EINVAL)
	}
	if s.State == descriptor.Listening {
		p.Call("listen", unix.SYS_LISTEN, fd, s.Backlog)
	}
	if len(s.Remote) > 0 && s.Type == unix.SOCK_DGRAM {
		// With no route yet, the program's sends fail, as they would have.
		p.Call("connect a datagram socket", unix.SYS_CONNECT, fd, s.Remote, len(s.Remote)).Tolerate(unix.ENETUNREACH)
	}
	return fd
}

// planReset makes a TCP socket whose next call fails with ECONNRESET. The kernel
// leaves it so if it is connected to itself, and then disconnected.
func (t *table) planReset() int {
	const size = unix.SizeofSockaddrInet4
	p := t.p
	fd := t.hold(p.Call("make a socket", unix.SYS_SOCKET, unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0).Result(), 0)
	loopback := p.Bytes([]byte{unix.AF_INET, 0, 0, 0, 127, 0, 0, 1, size - 1: 0})
	p.Call("bind a socket to loopback", unix.SYS_BIND, fd, loopback, size).Tolerate(unix.EADDRNOTAVAIL).Then(func() {
		p.Call("find a socket's port", unix.SYS_GETSOCKNAME, fd, loopback, p.Words(size))
		p.Call("connect a socket to itself", unix.SYS_CONNECT, fd, loopback, size).Tolerate(unix.EINPROGRESS)
		p.Call("reset a socket", unix.SYS_CONNECT, fd, p.Words(0, 0), size)
	})
	// Though it fails, this makes the socket readable.
	p.Call("shut a socket down", unix.SYS_SHUTDOWN, fd, unix.SHUT_RDWR).Tolerate(unix.ENOTCONN)
	return fd
}

// planPair makes s, with unread waiting in it, and a peer. The peer is closed
// with the spare descriptors, unless it is assigned.
func (t *table) planPair(s *descriptor.Socket, peers []descriptor.SocketOption, unread []byte) [2]int {
	fresh := t.p.Words(0, 0)
	t.p.Call("make a socket pair", unix.SYS_SOCKETPAIR, unix.AF_UNIX, s.Type|unix.SOCK_NONBLOCK, 0, fresh)
	ends := [2]int{t.hold(stub.Var(fresh), 0), t.hold(stub.Var(fresh+4), 1)}
	t.planOptions(s.Options, ends[0])
	t.planOptions(peers, ends[1])
	t.send(ends[1], unread)
	return ends
}

// roomFor returns the options of a socket that can send data in one go.
func roomFor(data []byte) []descriptor.SocketOption {
	name := descriptor.OptionName{Level: unix.SOL_SOCKET, Name: unix.SO_SNDBUF}
	return []descriptor.SocketOption{{OptionName: name, Value: encode(uint32(len(data)))}}
}

func (t *table) send(fd int, data []byte) {
	if len(data) > 0 {
		t.p.Call("refill a socket", unix.SYS_WRITE, fd, data, len(data)).Want(uint64(len(data)))
	}
}
