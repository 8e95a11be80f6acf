package capture

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// socketTable is what a fileTable knows of sockets.
type socketTable struct {
	unix []*unixSocket

	// These are read when they are first needed.
	defaults map[[3]int][]descriptor.SocketOption // by family, type and protocol
	groups   []netGroup
	diag     *nl.NetlinkSocket
	listed   map[uint64][]byte // its replies, by inode
}

func newSocketTable() socketTable {
	return socketTable{defaults: make(map[[3]int][]descriptor.SocketOption)}
}

func (t *socketTable) close() {
	if t.diag != nil {
		t.diag.Close()
	}
}

// socket is a copy of one of the parent's socket descriptors. Its first error
// stays, and makes the answers that follow meaningless.
type socket struct {
	fd  int
	err error
}

func (s *socket) number(level, name int) int {
	n, err := unix.GetsockoptInt(s.fd, level, name)
	s.err = errors.Join(s.err, err)
	return n
}

// option returns nil for one that the socket does not have.
func (s *socket) option(o descriptor.OptionName) []byte { return s.ask(o, make([]byte, 32)) }

// ask is option for one that takes a question in its value.
func (s *socket) ask(o descriptor.OptionName, value []byte) []byte {
	size := uint32(len(value))
	if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), uintptr(o.Level), uintptr(o.Name),
		uintptr(unsafe.Pointer(&value[0])), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
		return nil
	}
	return value[:min(int(size), len(value))]
}

// address makes getsockname or getpeername, and returns nil if there is none.
func (s *socket) address(nr uintptr) []byte {
	addr := make([]byte, unix.SizeofSockaddrAny)
	size := uint32(len(addr))
	if _, _, errno := unix.Syscall(nr, uintptr(s.fd), uintptr(unsafe.Pointer(&addr[0])), uintptr(unsafe.Pointer(&size))); errno != 0 {
		return nil
	}
	return nameIn(addr, size)
}

// nameIn returns a sockaddr of the given size, or nil if it is that of no name.
func nameIn(addr []byte, size uint32) []byte {
	if addr = addr[:min(size, unix.SizeofSockaddrUnix)]; size <= 2 || !slices.ContainsFunc(addr[2:], func(b byte) bool { return b != 0 }) {
		return nil
	}
	return addr
}

// isFiltered reports whether it has a BPF filter. Reading an eBPF one fails.
func (s *socket) isFiltered() bool {
	var size uint32
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), unix.SOL_SOCKET, unix.SO_GET_FILTER, 0, uintptr(unsafe.Pointer(&size)), 0)
	return errno == unix.EACCES || size > 0
}

func (s *socket) polls(event int16) bool {
	fds := []unix.PollFd{{Fd: int32(s.fd), Events: event}}
	_, err := unix.Poll(fds, 0)
	for errors.Is(err, unix.EINTR) {
		_, err = unix.Poll(fds, 0)
	}
	s.err = errors.Join(s.err, err)
	return fds[0].Revents&event != 0
}

func (t *fileTable) describeSocket(f *openFile) (descriptor.File, error) {
	fd, err := t.borrowFile(f)
	if err != nil {
		return descriptor.File{}, fmt.Errorf("read the socket on fd %d: %w", f.fd, err)
	}
	defer unix.Close(fd)
	s := &socket{fd: fd}
	out := descriptor.Socket{
		Domain:   s.number(unix.SOL_SOCKET, unix.SO_DOMAIN),
		Type:     s.number(unix.SOL_SOCKET, unix.SO_TYPE),
		Protocol: s.number(unix.SOL_SOCKET, unix.SO_PROTOCOL),
		Access:   t.changedAccess(f, 0o777),
	}

	var obstacle string
	switch {
	case !out.Supported():
		obstacle = fmt.Sprintf("a socket of family %d, type %d and protocol %d", out.Domain, out.Type, out.Protocol)
	case s.isFiltered():
		obstacle = "a socket with a BPF filter"
	case out.Domain == unix.AF_UNIX:
		obstacle = t.describeUnix(f, s, &out)
	case out.Domain == unix.AF_NETLINK:
		obstacle = describeNetlink(s, &out)
	case out.Type == unix.SOCK_DGRAM:
		out.Local, out.Remote = s.address(unix.SYS_GETSOCKNAME), s.address(unix.SYS_GETPEERNAME)
		obstacle = t.describeGroups(s, &out)
	default:
		describeTCP(s, &out)
	}
	if obstacle != "" {
		return descriptor.File{}, t.refuseFile(f, obstacle)
	}
	if out.State != descriptor.Reset {
		out.Options = t.sockets.changedOptions(s, &out)
	}
	if s.err != nil {
		return descriptor.File{}, fmt.Errorf("read the socket on fd %d: %w", f.fd, s.err)
	}
	t.out.Sockets = append(t.out.Sockets, out)
	return descriptor.File{Kind: descriptor.SocketFile, Index: len(t.out.Sockets) - 1, Flags: f.flags}, nil
}

// defaultOptions returns the options that a new socket of a kind has.
func (t *socketTable) defaultOptions(kind *descriptor.Socket) ([]descriptor.SocketOption, error) {
	key := [3]int{kind.Domain, kind.Type, kind.Protocol}
	if known, ok := t.defaults[key]; ok {
		return known, nil
	}
	fd, err := unix.Socket(kind.Domain, kind.Type|unix.SOCK_CLOEXEC, kind.Protocol)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	for _, name := range descriptor.SocketOptions {
		if value := (&socket{fd: fd}).option(name); len(value) > 0 {
			t.defaults[key] = append(t.defaults[key], descriptor.SocketOption{OptionName: name, Value: value})
		}
	}
	return t.defaults[key], nil
}

func (t *socketTable) changedOptions(s *socket, kind *descriptor.Socket) []descriptor.SocketOption {
	defaults, err := t.defaultOptions(kind)
	s.err = errors.Join(s.err, err)
	var changed []descriptor.SocketOption
	for _, fresh := range defaults {
		name, value := fresh.OptionName, s.option(fresh.OptionName)
		// A child changes this one to refill the peer, and must know what it was.
		always := kind.State == descriptor.Widowed && name == descriptor.OptionName{Level: unix.SOL_SOCKET, Name: unix.SO_SNDBUF}
		if len(value) == 0 || bytes.Equal(value, fresh.Value) && !always {
			continue
		}
		// The kernel doubles the size that it is given.
		if name.Level == unix.SOL_SOCKET && (name.Name == unix.SO_SNDBUF || name.Name == unix.SO_RCVBUF) {
			le.PutUint32(value, le.Uint32(value)/2)
		}
		changed = append(changed, descriptor.SocketOption{OptionName: name, Value: value})
	}
	return changed
}

func describeTCP(s *socket, out *descriptor.Socket) {
	const closed, listening = 7, 10 // TCP's states
	info, err := unix.GetsockoptTCPInfo(s.fd, unix.SOL_TCP, unix.TCP_INFO)
	switch {
	case err != nil:
		s.err = errors.Join(s.err, err)
	case info.State == listening: // Of a listener, this field is its backlog.
		out.State, out.Backlog, out.Local = descriptor.Listening, int(info.Sacked), s.address(unix.SYS_GETSOCKNAME)
	case info.State == closed && !s.polls(unix.POLLRDHUP):
		out.Local = s.address(unix.SYS_GETSOCKNAME)
	default:
		out.State = descriptor.Reset
	}
}
