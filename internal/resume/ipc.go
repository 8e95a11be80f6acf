package resume

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/internal/sysv"
)

// sharedIPC is held while objects are made in a namespace that others may have.
var sharedIPC sync.Mutex

// eachObject calls f for each System V object.
func eachObject(ipc *descriptor.IPC, f func(*sysv.Kind, *descriptor.Object)) {
	for i := range ipc.Segments {
		f(sysv.Segments, &ipc.Segments[i].Object)
	}
	for i := range ipc.Semaphores {
		f(sysv.Semaphores, &ipc.Semaphores[i].Object)
	}
	for i := range ipc.Queues {
		f(sysv.Queues, &ipc.Queues[i].Object)
	}
}

// makeIPC fills the child's IPC namespace. The stub makes each object, so that
// its cgroup pays for it. If the fork fails later, the objects must not stay in
// a shared namespace: so call settle with its outcome.
func makeIPC(ctx context.Context, r Request, found *findings) (settle func(failed bool), _ error) {
	ipc, nothing := &r.Descriptor.IPC, func(bool) {}
	if ipc.Empty() {
		return nothing, nil
	}
	if err := r.Memory.FillAll(ctx, r.Descriptor.SegmentContents()); err != nil {
		return nothing, fmt.Errorf("fetch the parent's shared memory: %w", err)
	}
	if r.Policy.SharedIPC {
		sharedIPC.Lock()
		defer sharedIPC.Unlock()
	}

	// The thread keeps the namespace, after the stub has gone.
	made, failure := make(chan error), make(chan bool)
	go func() {
		made <- osthread.Run(func() error {
			if err := errors.Join(sysv.Enter(r.Stub.Pid), checkVacant(ipc)); err != nil {
				return err
			}
			err := runIPC(ctx, r, found)
			if err == nil {
				made <- nil
			}
			if err != nil || <-failure {
				removeIPC(ipc)
			}
			return err
		})
	}()
	if err := <-made; err != nil {
		return nothing, err
	}
	return func(failed bool) {
		failure <- failed
		<-made //nolint:errcheck // It repeats the first answer.
	}, nil
}

// checkVacant makes sure that a child takes no other's object for its own.
func checkVacant(ipc *descriptor.IPC) (err error) {
	const cure = "; give the child an IPC namespace of its own"
	eachObject(ipc, func(kind *sysv.Kind, o *descriptor.Object) {
		if _, taken := kind.InSlotOf(o.ID); taken || kind.HasKey(o.Key) {
			err = fmt.Errorf("the id or the key of System V %s %d is taken"+cure, kind.Name, o.ID)
		}
	})
	for i := range ipc.POSIXQueues {
		if name := queueName(ipc, i); queueExists(name) {
			err = fmt.Errorf("the name of the message queue /%s is taken"+cure, name)
		}
	}
	return err
}

func removeIPC(ipc *descriptor.IPC) {
	eachObject(ipc, func(kind *sysv.Kind, o *descriptor.Object) {
		if there, taken := kind.InSlotOf(o.ID); taken && there.ID == o.ID && there.Key == o.Key {
			_ = kind.Remove(o.ID)
		}
	})
	for i := range ipc.POSIXQueues {
		unlinkQueue(queueName(ipc, i))
	}
}

// ipcPlan makes System V objects and POSIX message queues.
type ipcPlan struct {
	p      *stub.Program
	policy *confine.Policy
	caps   [2]unix.CapUserData
	nextID map[*sysv.Kind]stub.Var
}

func runIPC(ctx context.Context, r Request, found *findings) error {
	ipc, p := &r.Descriptor.IPC, r.Stub.Program()
	plan := &ipcPlan{p, r.Policy, found.stubCaps, make(map[*sysv.Kind]stub.Var)}
	// The container's own /proc/sys may be read-only.
	for kind, count := range map[*sysv.Kind]int{sysv.Segments: len(ipc.Segments), sysv.Semaphores: len(ipc.Semaphores), sysv.Queues: len(ipc.Queues)} {
		if count > 0 {
			f, err := os.OpenFile(kind.NextID, os.O_WRONLY, 0)
			if err != nil {
				return fmt.Errorf("choose the id of a System V %s: %w", kind.Name, err)
			}
			defer f.Close()
			plan.nextID[kind] = p.Pass(f)
		}
	}

	store := p.Pass(r.Memory.Store().File())
	for i := range ipc.Segments {
		plan.segment(&ipc.Segments[i], store, stub.Arena(r.Stub.Base).End)
	}
	for i := range ipc.Semaphores {
		plan.semaphores(&ipc.Semaphores[i])
	}
	for i := range ipc.Queues {
		plan.queue(&ipc.Queues[i])
	}
	for i := range ipc.POSIXQueues {
		plan.posixQueue(&ipc.POSIXQueues[i], queueName(ipc, i))
	}
	closeAllBut(p, nil, stub.ControlFD+1)
	_, err := r.Stub.Run(ctx, p)
	return err
}

// as has the steps of body run as an object's creator, if the bundle's process
// could be that, and with no more than its rights.
func (i *ipcPlan) as(uid, gid uint32, body func()) {
	creator := *i.policy
	reached := credsFor(&descriptor.Creds{UID: [4]uint32{uid, uid, uid, uid}, GID: [4]uint32{gid, gid, gid, gid}}, creator.Creds)
	creator.Creds.UID, creator.Creds.GID = reached.UID, reached.GID
	asBundle(i.p, &creator, i.caps, body)
}

// object makes one, from the arguments of its get call that lie between the key
// and the flags. It has its owner and mode only once fill has run.
func (i *ipcPlan) object(kind *sysv.Kind, o *descriptor.Object, capacity uint64, flags int, args []any, fill func(what string)) {
	what, id := fmt.Sprintf("System V %s %d", kind.Name, o.ID), strconv.Itoa(o.ID)
	i.p.Call("choose the id of "+what, unix.SYS_PWRITE64, i.nextID[kind], id, len(id), 0)
	i.as(o.CreatorUID, o.CreatorGID, func() {
		args = append(append([]any{int(o.Key)}, args...), unix.IPC_CREAT|unix.IPC_EXCL|0o600|flags)
		i.p.Call("make "+what, kind.Get, args...).Want(uint64(o.ID))
		fill(what)
		i.set(kind, o, o.Mode, capacity)
	})
}

func (i *ipcPlan) set(kind *sysv.Kind, o *descriptor.Object, mode uint32, capacity uint64) {
	status := sysv.Status{SysvIpcPerm: unix.SysvIpcPerm{Uid: o.UID, Gid: o.GID, Mode: mode}}
	status.Words[sysv.QueueCapacity] = capacity
	args := []any{o.ID, unix.IPC_SET, status.Bytes()}
	if kind == sysv.Semaphores {
		args = []any{o.ID, 0, unix.IPC_SET, status.Bytes()}
	}
	i.p.Call(fmt.Sprintf("set the owner and limits of System V %s %d", kind.Name, o.ID), kind.Control, args...)
}

// segment fills one while it is attached at window, where the stub has nothing.
func (i *ipcPlan) segment(s *descriptor.Segment, store stub.Var, window uint64) {
	const noReserve = 0o10000
	i.object(sysv.Segments, &s.Object, 0, noReserve, []any{s.Size}, func(what string) {
		i.p.Call("attach "+what, unix.SYS_SHMAT, s.ID, window, 0)
		for _, batch := range s.Data.Batches(maxTransfer) {
			for _, run := range batch {
				i.p.Call("fill "+what, unix.SYS_PREAD64, store, window+run.Start-s.Offset, run.Len(), run.Start).Want(run.Len())
			}
		}
		i.p.Call("detach "+what, unix.SYS_SHMDT, window)
	})
}

func (i *ipcPlan) semaphores(s *descriptor.SemaphoreSet) {
	const setAll = 17
	i.object(sysv.Semaphores, &s.Object, 0, 0, []any{len(s.Values)}, func(what string) {
		if s.Used {
			i.p.Call("use "+what, unix.SYS_SEMOP, s.ID, encode([]int16{0, 0, unix.IPC_NOWAIT}), 1)
		}
		i.p.Call("fill "+what, unix.SYS_SEMCTL, s.ID, 0, setAll, encode(s.Values))
	})
}

func (i *ipcPlan) queue(q *descriptor.Queue) {
	i.object(sysv.Queues, &q.Object, q.Capacity, 0, nil, func(what string) {
		// It may have been grown to hold its messages, or shrunk afterwards.
		var bytes int
		for _, m := range q.Messages {
			bytes += len(m.Text)
		}
		i.set(sysv.Queues, &q.Object, 0o600, max(q.Capacity, uint64(bytes), uint64(len(q.Messages))))
		for _, m := range q.Messages {
			i.p.Call("fill "+what, unix.SYS_MSGSND, q.ID, append(encode(m.Type), m.Text...), len(m.Text), unix.IPC_NOWAIT)
		}
	})
}

// planAttachments goes into an empty address space: shmat maps all of a
// segment, and the program may have had other things in place of some parts.
func planAttachments(p *stub.Program, segments []descriptor.Segment, mappings []descriptor.Mapping) {
	type attachment struct {
		start   uint64
		segment int
	}
	done := make(map[attachment]bool)
	for i, first := range mappings {
		at := attachment{first.Start - first.Offset, first.File}
		if first.Kind != descriptor.OfSegment || done[at] {
			continue
		}
		done[at] = true
		s, flags, prot := &segments[first.File], 0, readWrite
		if first.SeesWrites {
			flags, prot = unix.SHM_RDONLY, unix.PROT_READ
		}
		p.Call(fmt.Sprintf("attach System V shared memory segment %d at %#x", s.ID, at.start), unix.SYS_SHMAT, s.ID, at.start, flags)

		var kept span.Set
		for _, m := range mappings[i:] {
			if m.Kind == descriptor.OfSegment && at == (attachment{m.Start - m.Offset, m.File}) {
				if kept.Add(m.Span); m.Prot != prot {
					p.Call("protect memory", unix.SYS_MPROTECT, m.Start, m.Len(), m.Prot)
				}
			}
		}
		for _, hole := range kept.Missing(s.Pages().At(at.start)) {
			p.Call("unmap a part of a segment", unix.SYS_MUNMAP, hole.Start, hole.Len())
		}
	}
}

// planUndo gives a process its adjustments. Each semop leaves the value as it was.
func planUndo(p *stub.Program, sets []descriptor.SemaphoreSet, undos []descriptor.Undo) {
	const undo = 0x1000
	for _, u := range undos {
		value := int16(sets[u.Set].Values[u.Number])
		for left := u.Adjustment; left != 0; {
			step := max(left, -math.MaxInt16)
			left -= step
			changes := [][2]int16{{-value, 0}, {step, 0}, {-step, undo}, {value, 0}}
			if step < 0 {
				changes[1], changes[2] = changes[2], changes[1]
			}
			var ops [][3]int16
			for _, c := range changes {
				if c[0] != 0 {
					ops = append(ops, [3]int16{int16(u.Number), c[0], c[1] | unix.IPC_NOWAIT})
				}
			}
			p.Call("restore what SEM_UNDO recorded", unix.SYS_SEMOP, sets[u.Set].ID, encode(ops), len(ops))
		}
	}
}

// planRemovals removes what lasts only while it is in use, now that it is.
func planRemovals(p *stub.Program, ipc *descriptor.IPC) {
	for _, s := range ipc.Segments {
		if s.Removed {
			p.Call("mark a segment for removal", unix.SYS_SHMCTL, s.ID, unix.IPC_RMID, 0)
		}
	}
	for i, q := range ipc.POSIXQueues {
		if q.Name == "" {
			p.Call("unlink a message queue", unix.SYS_MQ_UNLINK, queueName(ipc, i))
		}
	}
}
