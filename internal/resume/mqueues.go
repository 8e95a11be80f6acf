package resume

import (
	"cmp"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// queueName names even an unlinked queue, until all have opened it.
func queueName(ipc *descriptor.IPC, i int) string {
	return cmp.Or(ipc.POSIXQueues[i].Name, "runm-unlinked-"+strconv.Itoa(i))
}

func queueExists(name string) bool {
	fd, _, errno := unix.Syscall(unix.SYS_MQ_OPEN, uintptr(unsafe.Pointer(unsafe.StringData(name+"\x00"))), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if errno == 0 {
		unix.Close(int(fd))
	}
	return errno == 0
}

func unlinkQueue(name string) {
	_, _, _ = unix.Syscall(unix.SYS_MQ_UNLINK, uintptr(unsafe.Pointer(unsafe.StringData(name+"\x00"))), 0, 0)
}

func (i *ipcPlan) posixQueue(q *descriptor.POSIXQueue, name string) {
	p, what := i.p, "the message queue /"+name
	i.as(q.UID, q.GID, func() {
		const flags = unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL | unix.O_NONBLOCK
		attr := p.Words(0, q.MaxMessages, q.MaxMessage, 0, 0, 0, 0, 0)
		fd := p.Call("make "+what+" (is RLIMIT_MSGQUEUE too low?)", unix.SYS_MQ_OPEN, name, flags, 0, attr).Result()
		for _, m := range q.Messages {
			p.Call("fill "+what, unix.SYS_MQ_TIMEDSEND, fd, m.Text, len(m.Text), m.Type, 0)
		}
		mode := q.Mode
		if q.Name == "" { // Its descriptors are the only way to it.
			mode |= 0o600
		}
		p.Call("set the mode of "+what, unix.SYS_FCHMOD, fd, mode)
		closeFD(p, fd)
	})
}

func (t *table) planPOSIXQueue(file int, f descriptor.File) {
	name := queueName(&t.d.IPC, f.Index)
	fresh := t.p.Call("open the message queue /"+name, unix.SYS_MQ_OPEN, name, f.Flags&(unix.O_ACCMODE|unix.O_NONBLOCK), 0, 0).Result()
	t.assign(file, t.hold(fresh, 0))
}
