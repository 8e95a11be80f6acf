package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

// unixSocket is what it takes to link a Unix socket with the others.
type unixSocket struct {
	holder
	index       int // into Sockets
	inode, peer uint64
	senders     [][]byte // the sockaddr of each unread message
}

// describeUnix returns what stands in the way, if anything.
func (t *fileTable) describeUnix(f *openFile, s *socket, out *descriptor.Socket) (obstacle string) {
	info, err := t.diagnoseUnix(s, out.Type, f.stat.Ino)
	if err != nil {
		s.err = errors.Join(s.err, err)
		return ""
	}
	u := &unixSocket{holder: holder{t.process, f.fd}, index: len(t.out.Sockets), inode: f.stat.Ino, peer: info.peer}
	out.ShutRead, out.ShutWrite = info.shutRead, info.shutWrite
	switch {
	case s.number(unix.SOL_SOCKET, unix.SO_ACCEPTCONN) != 0:
		out.State, out.Backlog = descriptor.Listening, info.backlog
	case f.info.Number("scm_fds", 10) > 0:
		return "a socket with descriptors on their way"
	case info.connected && info.peer != 0 && info.peer == t.parent.Asker:
		out.State = descriptor.Asking
	case info.connected:
		out.State = descriptor.Widowed // Until its peer is found.
	}
	if info.connected || out.Type == unix.SOCK_DGRAM {
		// A pending error comes before any message, and a read would take it from the parent.
		failed := s.polls(unix.POLLERR)
		if out.Unheard = failed && out.Type != unix.SOCK_DGRAM; !failed || out.Type == unix.SOCK_STREAM {
			out.Unread, u.senders = s.peekAll(out.Type)
		} else if unread, _ := unix.IoctlGetInt(s.fd, unix.TIOCINQ); unread > 0 {
			return "a socket with unread messages behind an error"
		}
	}
	if !info.connected || out.Type == unix.SOCK_DGRAM {
		obstacle = t.describeName(s, out)
	}
	if obstacle == "" && s.err == nil {
		t.sockets.unix = append(t.sockets.unix, u)
	}
	return obstacle
}

// peekAll reads a socket's queue, and leaves it as it is.
func (s *socket) peekAll(kind int) (messages []descriptor.Message, senders [][]byte) {
	if !s.polls(unix.POLLIN) {
		return nil, nil
	}
	offset := s.number(unix.SOL_SOCKET, unix.SO_PEEK_OFF)

	// The end of a connection looks like an empty message.
	untilEmpty := kind == unix.SOCK_DGRAM || kind == unix.SOCK_SEQPACKET && !s.polls(unix.POLLRDHUP)
	end, err := unix.IoctlGetInt(s.fd, unix.TIOCINQ)
	if s.err = errors.Join(s.err, err); untilEmpty {
		end = math.MaxInt32
	}
	buf := make([]byte, 64<<10)
	for at := 0; s.err == nil && at < end; {
		found, err := peekAt(s.fd, at, end, offset, buf)
		if errors.Is(err, unix.EAGAIN) && untilEmpty {
			break
		}
		if err == nil && kind == unix.SOCK_STREAM && found[len(found)-1].size == 0 {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			s.err = fmt.Errorf("read its queue: %w", err)
		}
		for _, m := range found {
			if m.data == nil {
				buf = make([]byte, max(len(buf), m.size))
				break
			}
			messages, senders = append(messages, descriptor.Message{Data: m.data}), append(senders, m.sender)
			at += m.size
		}
	}
	return messages, senders
}

// linkUnixSockets comes when all the sockets are known.
func (t *fileTable) linkUnixSockets() error {
	byInode, byName := make(map[uint64]*unixSocket), make(map[string]int)
	for _, u := range t.sockets.unix {
		byInode[u.inode] = u
	}
	named := func(u *unixSocket) bool { return len(t.out.Sockets[u.index].Local) > 0 }
	for _, u := range t.sockets.unix {
		s, peer := &t.out.Sockets[u.index], byInode[u.peer]
		switch {
		case peer == nil:
		case peer.peer == u.inode && (!named(u) || !named(peer)):
			s.State, s.Peer = descriptor.Paired, peer.index
		case named(peer):
			s.State, s.Peer = descriptor.Linked, peer.index
		}
	}
	for _, u := range t.sockets.unix {
		s := &t.out.Sockets[u.index]
		if s.State == descriptor.Linked && !t.out.Sockets[s.Peer].Addressable() {
			s.State = descriptor.Widowed
		}
		if s.Addressable() {
			byName[string(s.Local)] = u.index
		}
	}

	var errs []error
	for _, u := range t.sockets.unix {
		s := &t.out.Sockets[u.index]
		if s.State == descriptor.Paired || s.State == descriptor.Widowed {
			s.Local, s.Dir = nil, ""
			continue
		}
		for i, sender := range u.senders {
			if from, found := byName[string(sender)]; sender != nil && found {
				s.Unread[i].From = &from
			} else if sender != nil || len(s.Local) == 0 {
				what := fmt.Sprintf("holds a socket with an unread message from one that is not forked on fd %d", u.fd)
				errs = append(errs, u.refuse(what, "try again when it has read that"))
				break
			}
		}
	}
	return errors.Join(errs...)
}

// describeName notes where a socket is bound.
func (t *fileTable) describeName(s *socket, out *descriptor.Socket) (obstacle string) {
	if out.Local = s.address(unix.SYS_GETSOCKNAME); out.Path() == "" {
		return ""
	}
	const openFile = 0x89e0 // SIOCUNIXFILE
	file, err := unix.IoctlRetInt(s.fd, openFile)
	if err != nil {
		s.err = errors.Join(s.err, fmt.Errorf("find its file: %w", err))
		return ""
	}
	defer unix.Close(file)
	var st unix.Stat_t
	actual, linkErr := os.Readlink(procfs.Self.FD(file))
	s.err = errors.Join(s.err, linkErr, unix.Fstat(file, &st))
	out.Mode = st.Mode &^ unix.S_IFMT
	out.UID, out.GID = t.ids.ownerOf(&st)

	// The process may have left the directory that a relative name starts at.
	if !path.IsAbs(out.Path()) {
		if dir, ok := strings.CutSuffix(actual, "/"+path.Clean(out.Path())); ok {
			out.Dir = cmp.Or(dir, "/")
		} else {
			out.Dir, _ = t.dir.Link("cwd")
		}
	}
	if !t.leadsTo(out.File(), &st) {
		return "a socket whose file " + out.File() + " has been moved or deleted"
	}
	return ""
}

// leadsTo reports whether a path in the process's root is that of a file.
func (p *process) leadsTo(name string, file *unix.Stat_t) bool {
	found, st, err := p.dir.Lookup(name, 0)
	if err != nil {
		return false
	}
	unix.Close(found)
	return st.Dev == file.Dev && st.Ino == file.Ino
}
