package descriptor

import (
	"fmt"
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
)

// Socket is a Unix, TCP or UDP socket.
type Socket struct {
	Domain, Type, Protocol int
	State                  SocketState
	// Options holds those that differ from a new socket's.
	Options []SocketOption

	// Local and Remote are sockaddrs.
	Local, Remote []byte
	Backlog       int
	// These are of a Unix socket's file. A relative name starts at Dir.
	Dir            string `cbor:",omitempty"`
	Mode, UID, GID uint32

	// Peer is an index into Sockets, if it is Paired.
	Peer int
	// Unread is what waits in a Unix stream.
	Unread    []byte
	ShutRead  bool
	ShutWrite bool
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
		unix.SO_PASSCRED, unix.SO_TIMESTAMP, unix.SO_TIMESTAMPNS, unix.SO_PRIORITY, unix.SO_MARK, unix.SO_BINDTODEVICE),
	options(unix.SOL_TCP, unix.TCP_NODELAY, unix.TCP_CORK, unix.TCP_KEEPIDLE, unix.TCP_KEEPINTVL, unix.TCP_KEEPCNT,
		unix.TCP_DEFER_ACCEPT, unix.TCP_FASTOPEN, unix.TCP_USER_TIMEOUT, unix.TCP_NOTSENT_LOWAT, unix.TCP_CONGESTION),
	options(unix.SOL_IP, unix.IP_TOS, unix.IP_TTL, unix.IP_PKTINFO, unix.IP_RECVERR, unix.IP_RECVTOS, unix.IP_MTU_DISCOVER,
		unix.IP_FREEBIND, unix.IP_TRANSPARENT, unix.IP_MULTICAST_TTL, unix.IP_MULTICAST_LOOP),
	options(unix.SOL_IPV6, unix.IPV6_V6ONLY, unix.IPV6_TCLASS, unix.IPV6_UNICAST_HOPS, unix.IPV6_RECVPKTINFO,
		unix.IPV6_RECVERR, unix.IPV6_RECVTCLASS, unix.IPV6_MTU_DISCOVER, unix.IPV6_MULTICAST_HOPS, unix.IPV6_MULTICAST_LOOP),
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

func (d *Descriptor) validateSockets() error {
	for i, s := range d.Sockets {
		size := map[int]int{unix.AF_INET: unix.SizeofSockaddrInet4, unix.AF_INET6: unix.SizeofSockaddrInet6}[s.Domain]
		switch {
		case !s.Supported() || s.State > Asking || s.State >= Paired && s.Domain != unix.AF_UNIX:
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
