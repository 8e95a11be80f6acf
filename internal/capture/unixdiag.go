package capture

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// unixInfo is what only the kernel's diagnostics tell of a Unix socket. The
// netlink package's own call for it leaves out the shutdown state.
type unixInfo struct {
	connected           bool
	peer                uint64 // its inode, or 0 if that is closed or not accepted yet
	backlog             int
	shutRead, shutWrite bool
}

// diagnoseUnix looks in the process's own network namespace. But the kernel puts an
// accepted socket in the namespace of its client, so a connection is sought there too.
func (t *fileTable) diagnoseUnix(s *socket, kind int, inode uint64) (unixInfo, error) {
	if t.sockets.diag == nil {
		namespace, err := netns.GetFromPid(t.pid)
		if err == nil {
			t.sockets.diag, err = openDiag(namespace)
		}
		if err != nil {
			return unixInfo{}, err
		}
	}
	// The kernel searches all sockets for each, so after a few it is asked for them all.
	const few = 64
	if t.sockets.listed == nil && len(t.sockets.unix) >= few {
		t.sockets.listed = listUnixDiag(t.sockets.diag)
	}
	if reply := t.sockets.listed[inode]; reply != nil {
		return parseUnixDiag(reply)
	}
	info, err := askUnixDiag(t.sockets.diag, inode)
	if err == nil || kind == unix.SOCK_DGRAM {
		return info, err
	}
	if _, unconnected := unix.Getpeername(s.fd); unconnected != nil {
		return info, err
	}
	namespace, err := unix.IoctlRetInt(s.fd, unix.SIOCGSKNS)
	if err != nil {
		return info, fmt.Errorf("find its network namespace: %w", err)
	}
	theirs, err := openDiag(netns.NsHandle(namespace))
	if err != nil {
		return info, err
	}
	defer theirs.Close()
	return askUnixDiag(theirs, inode)
}

// openDiag closes the namespace.
func openDiag(namespace netns.NsHandle) (*nl.NetlinkSocket, error) {
	defer namespace.Close()
	return nl.GetNetlinkSocketAt(namespace, netns.None(), unix.NETLINK_SOCK_DIAG)
}

// From linux/unix_diag.h.
const (
	diagShowPeer, diagShowQueue       = 4, 16
	diagPeer, diagQueue, diagShutdown = 2, 4, 6
	diagInode, diagMessageSize        = 4, 16
	diagAllStates, diagNoCookie       = ^uint32(0), ^uint32(0)
)

func requestUnixDiag(diag *nl.NetlinkSocket, flags int, inode uint64) ([][]byte, error) {
	request := nl.NewNetlinkRequest(nl.SOCK_DIAG_BY_FAMILY, flags)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_SOCK_DIAG: {Socket: diag}}
	for _, word := range []uint32{unix.AF_UNIX, diagAllStates, uint32(inode), diagShowPeer | diagShowQueue, diagNoCookie, diagNoCookie} {
		request.AddRawData(le.AppendUint32(nil, word))
	}
	return request.Execute(unix.NETLINK_SOCK_DIAG, nl.SOCK_DIAG_BY_FAMILY)
}

// listUnixDiag returns the replies for a whole namespace, by inode.
func listUnixDiag(diag *nl.NetlinkSocket) map[uint64][]byte {
	replies, _ := requestUnixDiag(diag, unix.NLM_F_DUMP, 0) // What is missing is asked for alone.
	listed := make(map[uint64][]byte)
	for _, reply := range replies {
		if len(reply) >= diagMessageSize {
			listed[uint64(le.Uint32(reply[diagInode:]))] = reply
		}
	}
	return listed
}

func askUnixDiag(diag *nl.NetlinkSocket, inode uint64) (unixInfo, error) {
	replies, err := requestUnixDiag(diag, 0, inode)
	if err != nil || len(replies) != 1 {
		return unixInfo{}, errors.Join(errors.New("it is from another network namespace, or the kernel lacks CONFIG_UNIX_DIAG"), err)
	}
	return parseUnixDiag(replies[0])
}

func parseUnixDiag(reply []byte) (info unixInfo, _ error) {
	if len(reply) < diagMessageSize || len(reply)%unix.NLA_ALIGNTO != 0 {
		return info, errors.New("its diagnostics are cut short")
	}
	attrs, err := nl.ParseRouteAttr(reply[diagMessageSize:])
	if err != nil {
		return info, fmt.Errorf("read its diagnostics: %w", err)
	}
	for _, a := range attrs {
		var value [8]byte
		switch copy(value[:], a.Value); a.Attr.Type {
		case diagPeer:
			info.connected, info.peer = true, uint64(le.Uint32(value[:]))
		case diagQueue:
			info.backlog = int(le.Uint32(value[4:]))
		case diagShutdown:
			info.shutRead, info.shutWrite = value[0]&1 != 0, value[0]&2 != 0
		}
	}
	return info, nil
}
