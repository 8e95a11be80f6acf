package resume

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

func (t *table) planSockets(n *network) {
	d := t.d
	files := t.filesOf(descriptor.SocketFile, len(d.Sockets))
	made := make(map[int]int) // a descriptor of each socket
	finish := func(i, fd int) {
		for _, file := range files[i] {
			t.finish(file, fd)
			made[i] = t.numbers[file][0].Number
		}
	}

	for i := range d.Sockets {
		if len(files[i]) == 0 {
			continue
		}
		switch s := &d.Sockets[i]; s.State {
		case descriptor.Reset:
			finish(i, t.planReset(s.Domain))
		case descriptor.Open, descriptor.Listening, descriptor.Linked:
			finish(i, t.planBound(s, n))
		case descriptor.Paired:
			if s.Peer > i {
				ends := t.planPair(s, &d.Sockets[s.Peer])
				finish(i, ends[0])
				finish(s.Peer, ends[1])
			}
		case descriptor.Widowed:
			var peer descriptor.Socket
			if s.Unheard {
				peer.Unread = []descriptor.Message{{Data: []byte{0}}}
			}
			finish(i, t.planPair(s, &peer)[0])
		case descriptor.Asking:
			answered := *s
			answered.Unread = []descriptor.Message{{Data: n.answer}}
			finish(i, t.planPair(&answered, &descriptor.Socket{})[0])
		}
	}

	t.planDatagrams(made)
	for i, fd := range made {
		for how, shut := range []bool{unix.SHUT_RD: d.Sockets[i].ShutRead, unix.SHUT_WR: d.Sockets[i].ShutWrite} {
			if shut {
				t.p.Call("shut a socket down", unix.SYS_SHUTDOWN, fd, how)
			}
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
	t.setAccess(fd, s.Access)
	t.planOptions(s.Options, fd)
	if n.stale[file] {
		p.Call("remove the old "+file, unix.SYS_UNLINK, file)
	}
	if len(s.Local) > 0 {
		what := "bind the socket " + file + " (a child can't share its file with its parent)"
		if _, addr := boundTo(s); addr.IsValid() {
			what = fmt.Sprintf("bind a socket to port %d", int(s.Local[2])<<8|int(s.Local[3]))
		} else if s.Domain == unix.AF_NETLINK {
			what = "bind a netlink socket to its old id (does the child share its parent's network?)"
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
	for _, g := range s.Groups {
		request := g.Request(n.interfaces[g.Interface])
		p.Call("join a multicast group on "+g.Interface, unix.SYS_SETSOCKOPT, fd, g.Level(), unix.MCAST_JOIN_GROUP, request, len(request))
	}
	for _, group := range s.Subscriptions {
		p.Call("join a netlink group", unix.SYS_SETSOCKOPT, fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, encode(group), 4)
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
func (t *table) planReset(domain int) int {
	p := t.p
	fd := t.hold(p.Call("make a socket", unix.SYS_SOCKET, domain, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0).Result(), 0)
	address := encode(unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: [4]byte{127, 0, 0, 1}})
	if domain == unix.AF_INET6 { // Many containers have no ::1.
		address = encode(unix.RawSockaddrInet6{Family: unix.AF_INET6, Addr: [16]byte{10: 0xff, 0xff, 127, 0, 0, 1}})
		p.Call("let a socket use IPv4", unix.SYS_SETSOCKOPT, fd, unix.SOL_IPV6, unix.IPV6_V6ONLY, p.Words(0), 4)
	}
	loopback, size := p.Bytes(address), uint64(len(address))
	p.Call("bind a socket to loopback", unix.SYS_BIND, fd, loopback, size).Tolerate(unix.EADDRNOTAVAIL).Then(func() {
		p.Call("find a socket's port", unix.SYS_GETSOCKNAME, fd, loopback, p.Words(size))
		p.Call("connect a socket to itself", unix.SYS_CONNECT, fd, loopback, size).Tolerate(unix.EINPROGRESS)
		p.Call("reset a socket", unix.SYS_CONNECT, fd, make([]byte, size), size)
	})
	// Though it fails, this makes the socket readable.
	p.Call("shut a socket down", unix.SYS_SHUTDOWN, fd, unix.SHUT_RDWR).Tolerate(unix.ENOTCONN)
	return fd
}
