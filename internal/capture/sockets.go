package capture

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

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
func (s *socket) option(o descriptor.OptionName) []byte {
	value := make([]byte, 32)
	size := uint32(len(value))
	if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(s.fd), uintptr(o.Level), uintptr(o.Name),
		uintptr(unsafe.Pointer(&value[0])), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
		return nil
	}
	return value[:size]
}

// address makes getsockname or getpeername, and returns nil if there is none.
func (s *socket) address(nr uintptr) []byte {
	addr := make([]byte, unix.SizeofSockaddrAny)
	size := uint32(len(addr))
	if _, _, errno := unix.Syscall(nr, uintptr(s.fd), uintptr(unsafe.Pointer(&addr[0])), uintptr(unsafe.Pointer(&size))); errno != 0 {
		return nil
	}
	if addr = addr[:min(int(size), unix.SizeofSockaddrUnix)]; !slices.ContainsFunc(addr[2:], func(b byte) bool { return b != 0 }) {
		return nil
	}
	return addr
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
	}

	var obstacle string
	switch {
	case !out.Supported():
		obstacle = fmt.Sprintf("a socket of family %d, type %d and protocol %d", out.Domain, out.Type, out.Protocol)
	case out.Domain == unix.AF_UNIX:
		obstacle = t.describeUnix(f, s, &out)
	default:
		describeInternet(s, &out)
	}
	if obstacle != "" {
		return descriptor.File{}, t.refuseFile(f, obstacle)
	}
	if out.State != descriptor.Reset {
		out.Options = changedOptions(s, &out)
	}
	if s.err != nil {
		return descriptor.File{}, fmt.Errorf("read the socket on fd %d: %w", f.fd, s.err)
	}
	t.out.Sockets = append(t.out.Sockets, out)
	return descriptor.File{Kind: descriptor.SocketFile, Index: len(t.out.Sockets) - 1, Flags: f.flags}, nil
}

func changedOptions(s *socket, kind *descriptor.Socket) []descriptor.SocketOption {
	fd, err := unix.Socket(kind.Domain, kind.Type|unix.SOCK_CLOEXEC, kind.Protocol)
	if err != nil {
		s.err = errors.Join(s.err, err)
		return nil
	}
	defer unix.Close(fd)
	fresh := &socket{fd: fd}

	var changed []descriptor.SocketOption
	for _, name := range descriptor.SocketOptions {
		value := s.option(name)
		if len(value) == 0 || bytes.Equal(value, fresh.option(name)) {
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

func describeInternet(s *socket, out *descriptor.Socket) {
	const closed, listening = 7, 10 // TCP's states
	if out.Type == unix.SOCK_DGRAM {
		out.Local, out.Remote = s.address(unix.SYS_GETSOCKNAME), s.address(unix.SYS_GETPEERNAME)
		return
	}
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

// describeUnix returns what stands in the way, if anything.
func (t *fileTable) describeUnix(f *openFile, s *socket, out *descriptor.Socket) (obstacle string) {
	info, err := t.askUnixDiag(f.stat.Ino)
	if err != nil {
		s.err = errors.Join(s.err, err)
		return ""
	}
	if s.number(unix.SOL_SOCKET, unix.SO_ACCEPTCONN) != 0 {
		out.State, out.Backlog = descriptor.Listening, info.backlog
	}
	if !info.connected {
		return t.describeName(s, out)
	}

	out.State, out.ShutRead, out.ShutWrite = descriptor.Widowed, info.shutRead, info.shutWrite
	t.pair(f.stat.Ino, info.peer, out)
	unread := s.unread()
	switch {
	case t.dir.Record("fdinfo/"+strconv.Itoa(f.fd)).Number("scm_fds", 10) > 0:
		return "a socket with descriptors on their way"
	case unread > 0 && out.Type != unix.SOCK_STREAM:
		return "a socket with unread messages"
	case unread > 0:
		out.Unread = make([]byte, unread)
		if n, _, _ := unix.Recvfrom(s.fd, out.Unread, unix.MSG_PEEK|unix.MSG_DONTWAIT); n != unread {
			return "a socket with unread data from several senders"
		}
	}
	return ""
}

func (s *socket) unread() int {
	n, err := unix.IoctlGetInt(s.fd, unix.TIOCINQ)
	s.err = errors.Join(s.err, err)
	return n
}

// pair joins the socket that is about to be added to its peer, if that has been.
func (t *fileTable) pair(own, peer uint64, out *descriptor.Socket) {
	index := len(t.out.Sockets)
	if peer != 0 && peer == t.parent.Asker {
		out.State = descriptor.Asking
	} else if other, ok := t.unpaired[[2]uint64{peer, own}]; ok && other < index {
		out.State, out.Peer = descriptor.Paired, other
		t.out.Sockets[other].State, t.out.Sockets[other].Peer = descriptor.Paired, index
	} else {
		t.unpaired[[2]uint64{own, peer}] = index
	}
}

// describeName notes where an unconnected Unix socket is bound.
func (t *fileTable) describeName(s *socket, out *descriptor.Socket) (obstacle string) {
	if out.Local = s.address(unix.SYS_GETSOCKNAME); out.Path() == "" {
		return ""
	}
	if !path.IsAbs(out.Path()) {
		out.Dir, _ = t.dir.Link("cwd")
	}
	name := out.File()
	root, err := unix.Open(t.dir.Path("root"), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		s.err = errors.Join(s.err, err)
		return ""
	}
	defer unix.Close(root)
	var st unix.Stat_t
	file, err := unix.Openat2(root, name, &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_IN_ROOT})
	if err == nil {
		err = errors.Join(unix.Fstat(file, &st), unix.Close(file))
	}
	if err != nil || st.Mode&unix.S_IFMT != unix.S_IFSOCK {
		return "a socket whose file " + name + " has been moved or deleted"
	}
	ids, err := readIDMaps(t.dir)
	s.err = errors.Join(s.err, err)
	out.Mode = st.Mode &^ unix.S_IFMT
	out.UID, out.GID = ids.ownerOf(&st)
	return ""
}
