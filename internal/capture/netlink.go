package capture

import (
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// describeNetlink returns what stands in the way, if anything. Notices that
// wait in the queue are of the parent's network, and are dropped.
func describeNetlink(s *socket, out *descriptor.Socket) (obstacle string) {
	for i, bits := range s.option(descriptor.OptionName{Level: unix.SOL_NETLINK, Name: unix.NETLINK_LIST_MEMBERSHIPS}) {
		for bit := range 8 {
			if bits&(1<<bit) != 0 {
				out.Subscriptions = append(out.Subscriptions, uint32(8*i+bit+1))
			}
		}
	}
	out.Local = s.address(unix.SYS_GETSOCKNAME)

	// A read would take an overflow's error from the parent.
	if s.polls(unix.POLLERR) {
		return ""
	}
	_, from, err := unix.Recvfrom(s.fd, make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
	if sender, ok := from.(*unix.SockaddrNetlink); err == nil && ok && sender.Groups == 0 {
		return "a netlink socket with a reply that it has yet to read"
	}
	return ""
}
