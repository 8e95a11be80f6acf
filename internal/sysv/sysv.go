// Package sysv reads the System V objects in the calling thread's IPC
// namespace. It imports nothing of runm's.
package sysv

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Kind is one of the three kinds of object.
type Kind struct {
	Name string
	// NextID is the sysctl that chooses the id of the next one.
	NextID string
	// Get and Control are its system calls.
	Get, Control uintptr

	info, statAny int
}

// The kinds.
var (
	Segments   = &Kind{"shared memory segment", "/proc/sys/kernel/shm_next_id", unix.SYS_SHMGET, unix.SYS_SHMCTL, 14, 15}
	Semaphores = &Kind{"semaphore set", "/proc/sys/kernel/sem_next_id", unix.SYS_SEMGET, unix.SYS_SEMCTL, 19, 20}
	Queues     = &Kind{"message queue", "/proc/sys/kernel/msg_next_id", unix.SYS_MSGGET, unix.SYS_MSGCTL, 12, 13}
)

// Status is a struct shmid_ds, semid_ds or msqid_ds.
type Status struct {
	unix.SysvIpcPerm
	// Words are the rest, which differs between the kinds.
	Words [9]uint64
}

// Indexes into Words. Each of the Pids holds two.
const (
	SegmentSize, SegmentPids, SegmentAttachments        = 0, 4, 5
	SemaphoresLastOp, SemaphoresCount                   = 0, 4
	QueueBytes, QueueMessages, QueueCapacity, QueuePids = 3, 4, 5, 6
)

// Object is one that exists.
type Object struct {
	ID int
	Status
}

// Enter moves the calling thread into the IPC namespace of a process, for good.
func Enter(pid int) error {
	f, err := os.Open(fmt.Sprintf("/proc/%d/ns/ipc", pid))
	if err != nil {
		return err
	}
	defer f.Close()
	return os.NewSyscallError("enter its IPC namespace", unix.Setns(int(f.Fd()), unix.CLONE_NEWIPC))
}

func (k *Kind) control(id, number, command int, arg unsafe.Pointer) (int, error) {
	var result uintptr
	var errno unix.Errno
	if k == Semaphores {
		result, _, errno = unix.Syscall6(k.Control, uintptr(id), uintptr(number), uintptr(command), uintptr(arg), 0, 0)
	} else {
		result, _, errno = unix.Syscall(k.Control, uintptr(id), uintptr(command), uintptr(arg))
	}
	if errno != 0 {
		return 0, fmt.Errorf("%s %d: %w", k.Name, id, errno)
	}
	return int(result), nil
}

// List returns all objects of the kind.
func (k *Kind) List() ([]Object, error) {
	var info Status // It is large enough.
	highest, err := k.control(0, 0, k.info, unsafe.Pointer(&info))
	if errors.Is(err, unix.ENOSYS) {
		return nil, nil
	}
	var all []Object
	for slot := 0; slot <= highest; slot++ {
		if o, taken := k.InSlotOf(slot); taken {
			all = append(all, o)
		}
	}
	return all, err
}

// InSlotOf returns the object that keeps any other from having the id. Many ids
// share each slot of the kernel's table.
func (k *Kind) InSlotOf(id int) (o Object, taken bool) {
	var err error
	o.ID, err = k.control(id, 0, k.statAny, unsafe.Pointer(&o.Status))
	return o, err == nil
}

// HasKey reports whether some object has the key.
func (k *Kind) HasKey(key int32) bool {
	if key == unix.IPC_PRIVATE {
		return false
	}
	_, _, errno := unix.Syscall(k.Get, uintptr(key), 0, 0)
	return errno == 0
}

// Remove removes an object.
func (k *Kind) Remove(id int) error {
	_, err := k.control(id, 0, unix.IPC_RMID, nil)
	return err
}

// Values returns those of a set of semaphores.
func Values(set *Object) ([]uint16, error) {
	const getAll = 13
	values := make([]uint16, set.Words[SemaphoresCount])
	_, err := Semaphores.control(set.ID, 0, getAll, unsafe.Pointer(&values[0]))
	return values, err
}

// LastUser returns the process that last changed a semaphore, or 0.
func LastUser(set, number int) int {
	const getPid = 11
	pid, _ := Semaphores.control(set, number, getPid, nil)
	return pid
}

// Peek copies the nth message of a queue, and leaves it there.
func Peek(queue *Object, n int) (kind uint64, text []byte, err error) {
	const copyFlag, typeSize = 0o40000, 8
	b := make([]byte, typeSize+queue.Words[QueueBytes])
	size, _, errno := unix.Syscall6(unix.SYS_MSGRCV, uintptr(queue.ID), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)-typeSize), uintptr(n), copyFlag|unix.IPC_NOWAIT, 0)
	if errno != 0 {
		return 0, nil, fmt.Errorf("%s %d: %w", Queues.Name, queue.ID, errno)
	}
	return binary.LittleEndian.Uint64(b), append([]byte(nil), b[typeSize:][:size]...), nil
}

// Attachment is a segment's contents, attached for reading.
type Attachment struct {
	// Pages is all of its pages. A program can use the whole of the last one,
	// though File ends sooner.
	Pages []byte
	// File tells where the holes are, which reading Pages would fill.
	File *os.File
}

// Attach attaches a segment to the calling process.
func Attach(segment *Object) (*Attachment, error) {
	b, err := unix.SysvShmAttach(segment.ID, 0, unix.SHM_RDONLY)
	if err != nil {
		return nil, fmt.Errorf("attach %s %d: %w", Segments.Name, segment.ID, err)
	}
	page := os.Getpagesize()
	a := &Attachment{Pages: unsafe.Slice(&b[0], (len(b)+page-1)/page*page)}
	start := uintptr(unsafe.Pointer(&b[0]))
	if a.File, err = os.Open(fmt.Sprintf("/proc/self/map_files/%x-%x", start, start+uintptr(len(a.Pages)))); err != nil {
		a.Close()
		return nil, err
	}
	return a, nil
}

// Close detaches the segment.
func (a *Attachment) Close() {
	a.File.Close()
	_ = unix.SysvShmDetach(a.Pages)
}

// Bytes returns s as the kernel reads it.
func (s *Status) Bytes() []byte { return unsafe.Slice((*byte)(unsafe.Pointer(s)), unsafe.Sizeof(*s)) }
