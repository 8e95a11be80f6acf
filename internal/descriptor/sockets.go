package descriptor

import (
	"encoding/binary"
	"fmt"
	"net"
	"path"
	"slices"

	"golang.org/x/sys/unix"
)

// SocketState says what a socket is in a child.
type SocketState uint8

const (
	// Open is bound to Local and connected to Remote, where those are set.
	Open SocketState = iota
	// Listening has an empty queue.
	Listening
	// Reset is a TCP connection, which stays with the parent.
	Reset
	// Paired is connected to another of the seed's Unix sockets.
	Paired
	// Widowed is a Unix socket whose peer is closed, or is not forked.
	Widowed
	// Asking is connected to the fork socket, and waits for its answer.
	Asking
	// Linked is a Unix datagram socket, connected to the name of another.
	Linked
)

// Socket is a Unix, TCP, UDP or netlink route socket.
type Socket struct {
	Domain, Type, Protocol int
	State                  SocketState
	// Options holds those that differ from a new socket's.
	Options []SocketOption
	// Access is nil if it is as the bundle's user would make it. Only sockets of
	// one owner can share a port.
	Access *Access `cbor:",omitempty"`

	// Local and Remote are sockaddrs.
	Local, Remote []byte
	Backlog       int
	// These are of a Unix socket's file. A relative name starts at Dir.
	Dir            string `cbor:",omitempty"`
	Mode, UID, GID uint32

	// Peer is an index into Sockets, if it is Paired or Linked.
	Peer int
	// Unread is what waits in a Unix socket.
	Unread    []Message
	ShutRead  bool
	ShutWrite bool
	// Unheard marks a Widowed socket whose peer had not read all that it was sent.
	// Its next read fails with ECONNRESET.
	Unheard bool `cbor:",omitempty"`

	// Groups are the multicast groups that a UDP socket has joined.
	Groups []Group `cbor:",omitempty"`
	// Subscriptions are those of a netlink socket.
	Subscriptions []uint32 `cbor:",omitempty"`
}

// Message is a datagram, or a part of a stream.
type Message struct {
	Data []byte
	// From is an index into Sockets, if a datagram came from one with a name.
	From *int `cbor:",omitempty"`
}

// Group is a membership in a multicast group.
type Group struct {
	Interface string
	// Address has 4 or 16 bytes.
	Address []byte
}

// Level returns that of the socket options for the group.
func (g *Group) Level() int {
	if len(g.Address) == net.IPv4len {
		return unix.SOL_IP
	}
	return unix.SOL_IPV6
}

// Request returns a struct group_req, with which struct group_filter begins too.
func (g *Group) Request(ifindex int) []byte {
	const size, family, address4, address6 = 136, 8, 12, 16
	b := binary.LittleEndian.AppendUint32(make([]byte, 0, size), uint32(ifindex))[:size]
	if g.Level() == unix.SOL_IP {
		b[family] = unix.AF_INET
		copy(b[address4:], g.Address)
	} else {
		b[family] = unix.AF_INET6
		copy(b[address6:], g.Address)
	}
	return b
}

// SocketOption is the arguments of setsockopt.
type SocketOption struct {
	OptionName
	Value []byte
}

// OptionName names a socket option.
type OptionName struct {
	Level, Name int
}

// SocketOptions lists the options that are carried.
var SocketOptions = slices.Concat(
	options(unix.SOL_SOCKET, unix.SO_REUSEADDR, unix.SO_REUSEPORT, unix.SO_KEEPALIVE, unix.SO_BROADCAST, unix.SO_LINGER,
		unix.SO_SNDBUF, unix.SO_RCVBUF, unix.SO_RCVLOWAT, unix.SO_SNDTIMEO, unix.SO_RCVTIMEO, unix.SO_OOBINLINE,
		unix.SO_PASSCRED, unix.SO_TIMESTAMP, unix.SO_TIMESTAMPNS, unix.SO_PRIORITY, unix.SO_MARK, unix.SO_BINDTODEVICE,
		unix.SO_PASSSEC, unix.SO_PASSPIDFD, unix.SO_PEEK_OFF, unix.SO_DONTROUTE, unix.SO_NO_CHECK, unix.SO_RXQ_OVFL,
		unix.SO_TIMESTAMPING, unix.SO_BUSY_POLL, unix.SO_ZEROCOPY, unix.SO_MAX_PACING_RATE),
	options(unix.SOL_TCP, unix.TCP_NODELAY, unix.TCP_CORK, unix.TCP_KEEPIDLE, unix.TCP_KEEPINTVL, unix.TCP_KEEPCNT,
		unix.TCP_DEFER_ACCEPT, unix.TCP_FASTOPEN, unix.TCP_USER_TIMEOUT, unix.TCP_NOTSENT_LOWAT, unix.TCP_CONGESTION,
		unix.TCP_MAXSEG, unix.TCP_SYNCNT, unix.TCP_LINGER2, unix.TCP_FASTOPEN_CONNECT, unix.TCP_SAVE_SYN),
	options(unix.SOL_UDP, unix.UDP_CORK, unix.UDP_SEGMENT, unix.UDP_GRO),
	options(unix.SOL_IP, unix.IP_TOS, unix.IP_TTL, unix.IP_PKTINFO, unix.IP_RECVERR, unix.IP_RECVTOS, unix.IP_MTU_DISCOVER,
		unix.IP_FREEBIND, unix.IP_TRANSPARENT, unix.IP_MULTICAST_TTL, unix.IP_MULTICAST_LOOP, unix.IP_MULTICAST_ALL,
		unix.IP_RECVTTL, unix.IP_RECVORIGDSTADDR, unix.IP_MINTTL, unix.IP_BIND_ADDRESS_NO_PORT),
	options(unix.SOL_IPV6, unix.IPV6_V6ONLY, unix.IPV6_TCLASS, unix.IPV6_UNICAST_HOPS, unix.IPV6_RECVPKTINFO,
		unix.IPV6_RECVERR, unix.IPV6_RECVTCLASS, unix.IPV6_MTU_DISCOVER, unix.IPV6_MULTICAST_HOPS, unix.IPV6_MULTICAST_LOOP,
		unix.IPV6_MULTICAST_ALL, unix.IPV6_RECVHOPLIMIT, unix.IPV6_RECVORIGDSTADDR, unix.IPV6_RECVPATHMTU, unix.IPV6_DONTFRAG,
		unix.IPV6_FREEBIND, unix.IPV6_TRANSPARENT),
	options(unix.SOL_NETLINK, unix.NETLINK_PKTINFO, unix.NETLINK_BROADCAST_ERROR, unix.NETLINK_NO_ENOBUFS, unix.NETLINK_CAP_ACK,
		unix.NETLINK_EXT_ACK, unix.NETLINK_GET_STRICT_CHK),
)

func options(level int, names ...int) []OptionName {
	var all []OptionName
	for _, name := range names {
		all = append(all, OptionName{level, name})
	}
	return all
}

// Supported reports whether a child can be given a socket of this kind.
func (s *Socket) Supported() bool {
	switch {
	case s.Domain == unix.AF_UNIX:
		return s.Type == unix.SOCK_STREAM || s.Type == unix.SOCK_DGRAM || s.Type == unix.SOCK_SEQPACKET
	case s.Domain == unix.AF_NETLINK:
		return s.Protocol == unix.NETLINK_ROUTE
	case s.Domain != unix.AF_INET && s.Domain != unix.AF_INET6:
		return false
	}
	return s.Type == unix.SOCK_STREAM && (s.Protocol == unix.IPPROTO_TCP || s.Protocol == unix.IPPROTO_MPTCP) ||
		s.Type == unix.SOCK_DGRAM && s.Protocol == unix.IPPROTO_UDP
}

// Path returns the name of a Unix socket's file, or "" if it has none.
func (s *Socket) Path() string {
	if s.Domain != unix.AF_UNIX || len(s.Local) <= 2 {
		return ""
	}
	return unix.ByteSliceToString(s.Local[2:])
}

// File returns the absolute path of a Unix socket's file, or "" if it has none.
func (s *Socket) File() string {
	if s.Dir == "" {
		return s.Path()
	}
	return path.Join(s.Dir, s.Path())
}

// Addressable reports whether it is a Unix datagram socket that reaches others,
// or is reached, by name.
func (s *Socket) Addressable() bool {
	return s.Domain == unix.AF_UNIX && s.Type == unix.SOCK_DGRAM && (s.State == Linked || s.State == Open && len(s.Local) > 0)
}

// SocketUnit returns the same number for sockets that must be made together.
func (d *Descriptor) SocketUnit(i int) int {
	switch s := &d.Sockets[i]; {
	case s.State == Paired:
		return min(i, s.Peer)
	case s.Addressable():
		return -1
	}
	return i
}

func (d *Descriptor) validateSockets() error {
	held := make(map[int]bool)
	for i := range d.Processes {
		for _, fd := range d.Processes[i].FDs {
			if f := &d.Files[fd.File]; f.Kind == SocketFile {
				held[f.Index] = true
			}
		}
	}
	unreachable := func(i int) bool { return i < 0 || i >= len(d.Sockets) || !d.Sockets[i].Addressable() }
	for i, s := range d.Sockets {
		size := map[int]int{unix.AF_INET: unix.SizeofSockaddrInet4, unix.AF_INET6: unix.SizeofSockaddrInet6}[s.Domain]
		switch {
		case !held[i]:
			return fmt.Errorf("socket %d has no descriptor", i)
		case s.State == Linked && (unreachable(i) || unreachable(s.Peer)),
			slices.ContainsFunc(s.Unread, func(m Message) bool { return m.From != nil && (unreachable(i) || unreachable(*m.From)) }):
			return fmt.Errorf("socket %d has a bad peer", i)
		case !s.Supported() || s.State > Linked || s.State >= Paired && s.Domain != unix.AF_UNIX:
			return fmt.Errorf("socket %d is of a kind that is not carried", i)
		case s.State == Paired && (s.Peer < 0 || s.Peer >= len(d.Sockets) || s.Peer == i || d.Sockets[s.Peer].State != Paired || d.Sockets[s.Peer].Peer != i):
			return fmt.Errorf("socket %d is not its peer's peer", i)
		case size != 0 && len(s.Local) != 0 && len(s.Local) != size, s.File() != "" && !path.IsAbs(s.File()):
			return fmt.Errorf("socket %d has a bad address", i)
		case slices.ContainsFunc(s.Options, func(o SocketOption) bool { return !slices.Contains(SocketOptions, o.OptionName) }):
			return fmt.Errorf("socket %d has an option that is not carried", i)
		}
	}
	return nil
}
