package capture

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

// posixQueues gathers the POSIX message queues.
type posixQueues struct {
	dir    *os.File // nil if the kernel has none
	device uint64
	index  map[uint64]int // by inode number
}

// mount shows the queues of the tracer's IPC namespace, which the container
// need not have mounted itself.
func (q *posixQueues) mount() error {
	context, err := unix.Fsopen("mqueue", unix.FSOPEN_CLOEXEC)
	if errors.Is(err, unix.ENODEV) {
		return nil
	}
	if err != nil {
		return err
	}
	defer unix.Close(context)
	if err := unix.FsconfigCreate(context); err != nil {
		return err
	}
	root, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(root)
	var st unix.Stat_t
	if err := unix.Fstat(root, &st); err != nil {
		return err
	}
	q.device, q.index = st.Dev, make(map[uint64]int)
	q.dir, err = openIn(root, ".", unix.O_DIRECTORY, 0)
	return err
}

func (q *posixQueues) has(st *unix.Stat_t) bool {
	return q.dir != nil && st.Dev == q.device && st.Mode&unix.S_IFMT == unix.S_IFREG
}

// describePOSIXQueues adds the queues that have names.
func (j *job) describePOSIXQueues() error {
	if j.mqueues.dir == nil {
		return nil
	}
	names, err := j.mqueues.dir.Readdirnames(0)
	if j.parent.SharedIPC && len(names) > 0 {
		j.reset(j.tree.init(), "shares an IPC namespace, whose POSIX message queues a child does not get")
		return nil
	}
	errs := []error{err}
	for _, name := range names {
		errs = append(errs, j.addPOSIXQueue(j.tree.init(), int(j.mqueues.dir.Fd()), name, name))
	}
	return errors.Join(errs...)
}

func (t *fileTable) describePOSIXQueue(f *openFile) (descriptor.File, error) {
	if t.parent.SharedIPC {
		return descriptor.File{}, t.refuse(fmt.Sprintf("holds the message queue %s, which others may share, on fd %d", f.link, f.fd), ownIPC)
	}
	var err error
	if _, known := t.job.mqueues.index[f.stat.Ino]; !known {
		err = t.job.addPOSIXQueue(t.process, unix.AT_FDCWD, t.dir.FD(f.fd), "")
	}
	return descriptor.File{Kind: descriptor.POSIXQueueFile, Index: t.job.mqueues.index[f.stat.Ino], Flags: f.flags}, err
}

func (j *job) addPOSIXQueue(p *process, dir int, path, name string) error {
	fd, err := unix.Openat(dir, path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("open the message queue %s: %w", path, err)
	}
	defer unix.Close(fd)

	var st unix.Stat_t
	var attr struct {
		_, maxMessages, maxMessage, messages uint64
		_                                    [4]uint64
	}
	var line [128]byte
	var queued uint64
	ids, idsErr := readIDMaps(p.dir)
	n, readErr := unix.Read(fd, line[:])
	_, scanErr := fmt.Sscanf(string(line[:]), "QSIZE:%d", &queued)
	if _, _, errno := unix.Syscall(unix.SYS_MQ_GETSETATTR, uintptr(fd), 0, uintptr(unsafe.Pointer(&attr))); errno != 0 {
		err = errno
	}
	if err := errors.Join(err, idsErr, readErr, scanErr, unix.Fstat(fd, &st)); err != nil {
		return fmt.Errorf("read the message queue %s: %w", path, err)
	}

	all := &j.frozen.Descriptor.IPC.POSIXQueues
	j.mqueues.index[st.Ino] = len(*all)
	*all = append(*all, descriptor.POSIXQueue{Name: name, Mode: st.Mode & 0o777, MaxMessages: attr.maxMessages, MaxMessage: attr.maxMessage})
	q := &(*all)[len(*all)-1]
	q.UID, q.GID = ids.ownerOf(&st)
	if !strings.HasSuffix(strings.TrimSpace(string(line[:n])), "NOTIFY_PID:0") {
		return p.refuse("has the message queue /"+name+" watched with mq_notify", "cancel that before the prepare")
	}
	if err := j.countQueued(queued, attr.messages); err != nil || attr.messages == 0 || j.dry {
		return err
	}
	if q.Messages, err = copyMessages(fd, attr.messages, queued, attr.maxMessage); err != nil {
		return fmt.Errorf("copy the message queue %s: %w", path, err)
	}
	return nil
}
