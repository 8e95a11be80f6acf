package resume

import (
	"maps"
	"math"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/stub"
)

// planPair makes two sockets, with what waits in each. They are closed with the
// spare descriptors, unless they are assigned.
func (t *table) planPair(s, peer *descriptor.Socket) [2]int {
	p := t.p
	fresh := p.Words(0, 0)
	p.Call("make a socket pair", unix.SYS_SOCKETPAIR, unix.AF_UNIX, s.Type|unix.SOCK_NONBLOCK, 0, fresh)
	ends := [2]int{t.hold(stub.Var(fresh), 0), t.hold(stub.Var(fresh+4), 1)}
	both := [2]*descriptor.Socket{s, peer}
	for i, from := range ends {
		unread := both[1-i].Unread
		if len(unread) > 0 { // The kernel's overhead need not be what it was in the parent.
			p.Call("enlarge a socket's buffer", unix.SYS_SETSOCKOPT, from, unix.SOL_SOCKET, unix.SO_SNDBUF, p.Words(math.MaxInt32), 4)
		}
		for _, m := range unread {
			p.Call("refill a socket", unix.SYS_WRITE, from, m.Data, len(m.Data)).Want(uint64(len(m.Data)))
		}
		t.planOptions(both[i].Options, from)
	}
	return ends
}

// planDatagrams refills and connects the sockets that are reached by name. A
// connection would shut out the other senders, so it comes last.
func (t *table) planDatagrams(made map[int]int) {
	p, sockets := t.p, t.d.Sockets
	nameOf := func(s *descriptor.Socket) []byte {
		if s.Dir != "" {
			enter(p, s.Dir)
		}
		return s.Local
	}
	order := slices.DeleteFunc(slices.Sorted(maps.Keys(made)), func(i int) bool { return !sockets[i].Addressable() })
	for _, i := range order {
		s := &sockets[i]
		for _, m := range s.Unread {
			var from int
			if m.From != nil {
				from = made[*m.From]
			} else {
				from = t.hold(p.Call("make a socket", unix.SYS_SOCKET, unix.AF_UNIX, unix.SOCK_DGRAM, 0).Result(), 0)
			}
			p.Call("refill the socket "+s.File(), unix.SYS_SENDTO, from, m.Data, len(m.Data), unix.MSG_DONTWAIT, nameOf(s), len(s.Local))
		}
	}
	// For the same reason, the clients of a socket connect before it does.
	for _, mutual := range []bool{false, true} {
		for _, i := range order {
			if s := &sockets[i]; s.State == descriptor.Linked && mutual == (sockets[s.Peer].State == descriptor.Linked && sockets[s.Peer].Peer == i) {
				peer := &sockets[s.Peer]
				p.Call("connect to the socket "+peer.File(), unix.SYS_CONNECT, made[i], nameOf(peer), len(peer.Local))
			}
		}
	}
}

// staleSockets finds the sockets' files that a child may replace: those on a
// mount of its own. Anywhere else, the parent may be listening there.
func staleSockets(r Request, root int) (map[string]bool, error) {
	stale := make(map[string]bool)
	findOwn := sync.OnceValues(func() (ownFiles, error) { return findOwnFiles(r) })
	for _, s := range r.Descriptor.Sockets {
		name := s.File()
		if name == "" {
			continue
		}
		fd, st, err := procfs.LookupLink(root, name)
		if err != nil {
			continue
		}
		unix.Close(fd)
		own, err := findOwn()
		if err != nil {
			return nil, err
		}
		stale[name] = st.Mode&unix.S_IFMT == unix.S_IFSOCK && own.has(name)
	}
	return stale, nil
}
