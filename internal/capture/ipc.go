package capture

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/sysv"
)

const ownIPC = "give the container an IPC namespace of its own"

// describeIPC reads the System V objects. The tracer is in their namespace.
//
// Where others share that, only the shared memory that the parent alone has
// attached is known to be its own.
func (j *job) describeIPC(ctx context.Context) error {
	segments, segmentsErr := sysv.Segments.List()
	sets, setsErr := sysv.Semaphores.List()
	queues, queuesErr := sysv.Queues.List()
	if err := errors.Join(segmentsErr, setsErr, queuesErr); err != nil || len(segments)+len(sets)+len(queues) == 0 {
		return err
	}
	ids, err := readIDMaps(j.dir)
	if err != nil {
		return err
	}
	var errs []error
	for i := range segments {
		errs = append(errs, j.addSegment(ctx, &segments[i], ids))
	}
	for i := range sets {
		errs = append(errs, j.addSemaphores(&sets[i], ids))
	}
	for i := range queues {
		errs = append(errs, j.addQueue(&queues[i], ids))
	}
	if j.parent.SharedIPC && len(sets)+len(queues) > 0 {
		j.reset(j.tree.init(), "shares an IPC namespace, whose semaphores and message queues a child does not get")
	}
	return errors.Join(errs...)
}

func objectOf(o *sysv.Object, ids idMaps) descriptor.Object {
	out := descriptor.Object{ID: o.ID, Key: o.Key, Mode: o.Mode & 0o777}
	out.UID, out.GID = ids.ownerOf(&unix.Stat_t{Uid: o.Uid, Gid: o.Gid})
	out.CreatorUID, out.CreatorGID = ids.ownerOf(&unix.Stat_t{Uid: o.Cuid, Gid: o.Cgid})
	return out
}

// refuseUsers refuses an object that is not carried, if it has recorded the pid
// of one of the parent's processes.
func (j *job) refuseUsers(kind *sysv.Kind, o *sysv.Object, pids ...uint32) error {
	for _, p := range j.tree.processes {
		if slices.Contains(pids, uint32(p.pid)) {
			return p.refuse(fmt.Sprintf("uses System V %s %d, which others may share", kind.Name, o.ID), ownIPC)
		}
	}
	return nil
}

func halves(word uint64) []uint32 { return []uint32{uint32(word), uint32(word >> 32)} }

// isSegment reports whether an area is System V shared memory. Its inode number
// is then the segment's id, which may be zero or that of another file.
func isSegment(a *procfs.Area) bool {
	const prefix, keyDigits = "/SYSV", 8
	return a.Shared && len(a.Name) == len(prefix)+keyDigits+len(deletedSuffix) && strings.HasPrefix(a.Name, prefix) && strings.HasSuffix(a.Name, deletedSuffix)
}

func (j *job) addSegment(ctx context.Context, o *sysv.Object, ids idMaps) error {
	var users []uint32 // one for each attachment
	for _, p := range j.tree.processes {
		for i := range p.areas {
			if a := &p.areas[i]; a.Inode == uint64(o.ID) && isSegment(a) {
				users = append(users, uint32(p.pid))
				p.attached.Add(a.Span)
			}
		}
	}
	if j.parent.SharedIPC && (len(users) == 0 || uint64(len(users)) != o.Words[sysv.SegmentAttachments]) {
		return j.refuseUsers(sysv.Segments, o, append(users, halves(o.Words[sysv.SegmentPids])...)...)
	}

	// Huge pages make the mapping longer than Attach expects.
	attached, err := sysv.Attach(o)
	var stat unix.Statfs_t
	if err == nil {
		defer attached.Close()
		err = unix.Fstatfs(int(attached.File.Fd()), &stat)
	}
	if errors.Is(err, fs.ErrNotExist) || stat.Type == unix.HUGETLBFS_MAGIC {
		return j.tree.init().refuse(fmt.Sprintf("has hugetlb pages in System V shared memory segment %d", o.ID), "use ordinary pages")
	}
	if err != nil {
		return err
	}

	const removed = 0o1000
	all := &j.frozen.Descriptor.IPC.Segments
	s := descriptor.Segment{Object: objectOf(o, ids), Removed: o.Mode&removed != 0, Offset: descriptor.SegmentsBase, Size: o.Words[sysv.SegmentSize]}
	if n := len(*all); n > 0 {
		s.Offset = (*all)[n-1].Pages().End
	}
	if s.Pages().End > descriptor.SegmentsBase+descriptor.MaxSegmentBytes {
		return j.tree.init().refuse(fmt.Sprintf("has more than %d TiB of System V shared memory", descriptor.MaxSegmentBytes>>40), "make it smaller")
	}
	data, err := dataIn(attached.File, span.Span{End: span.RoundUp(s.Size)})
	if err != nil {
		return fmt.Errorf("read shared memory segment %d: %w", o.ID, err)
	}
	s.Data = data.Plus(s.Offset)
	*all = append(*all, s)
	return j.pages.Fill(ctx, s.Data, segmentSource{attached.Pages, s.Offset})
}

// segmentSource is the source of a segment whose first page lies at base.
type segmentSource struct {
	pages []byte
	base  uint64
}

func (s segmentSource) ReadPages(_ context.Context, pages span.Set, buf []byte) error {
	return store.Each(pages, buf, func(b []byte, at int64) (int, error) { return copy(b, s.pages[uint64(at)-s.base:]), nil })
}

func (s *addressSpace) addAttached(a *procfs.Area, m *descriptor.Mapping) {
	m.Kind, m.Offset, m.SeesWrites = descriptor.OfSegment, a.Offset, !a.Flag("mw")
	m.File = slices.IndexFunc(s.out.IPC.Segments, func(s descriptor.Segment) bool { return uint64(s.ID) == a.Inode })
}

// detachSegments keeps a shadow from counting as one of their users.
func (s *shadow) detachSegments(attached span.Set) error {
	for _, run := range attached {
		if _, err := (&caller{thread: s.thread}).call(unix.SYS_MUNMAP, run.Start, run.Len()); err != nil && !errors.Is(err, unix.EPERM) { // It is sealed.
			return fmt.Errorf("detach the shadow's shared memory: %w", err)
		}
	}
	return nil
}

func (j *job) addSemaphores(o *sysv.Object, ids idMaps) error {
	if j.parent.SharedIPC {
		var users []uint32
		for n := range int(o.Words[sysv.SemaphoresCount]) {
			users = append(users, uint32(sysv.LastUser(o.ID, n)))
		}
		return j.refuseUsers(sysv.Semaphores, o, users...)
	}
	values, err := sysv.Values(o)
	out := &j.frozen.Descriptor.IPC
	out.Semaphores = append(out.Semaphores, descriptor.SemaphoreSet{Object: objectOf(o, ids), Values: values, Used: o.Words[sysv.SemaphoresLastOp] != 0})
	return err
}

func (j *job) addQueue(o *sysv.Object, ids idMaps) error {
	if j.parent.SharedIPC {
		return j.refuseUsers(sysv.Queues, o, halves(o.Words[sysv.QueuePids])...)
	}
	q := descriptor.Queue{Object: objectOf(o, ids), Capacity: o.Words[sysv.QueueCapacity]}
	if err := j.countQueued(o.Words[sysv.QueueBytes], o.Words[sysv.QueueMessages]); err != nil {
		return err
	}
	for n := range int(o.Words[sysv.QueueMessages]) {
		kind, text, err := sysv.Peek(o, n)
		if err != nil {
			return err
		}
		q.Messages = append(q.Messages, descriptor.IPCMessage{Type: kind, Text: text})
	}
	j.frozen.Descriptor.IPC.Queues = append(j.frozen.Descriptor.IPC.Queues, q)
	return nil
}

// countQueued keeps the messages within what one of a stub's programs can hold.
func (j *job) countQueued(bytes, messages uint64) error {
	const limit, overhead = 16 << 20, 100
	if j.queued += bytes + overhead*messages; j.queued > limit {
		return j.tree.init().refuse(fmt.Sprintf("has more than %d MiB in message queues", limit>>20), "drain them before the prepare")
	}
	return nil
}
