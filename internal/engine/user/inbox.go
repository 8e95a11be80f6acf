package user

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/ledger"
)

// inboxCount is how many spaces can be reading at once. None waits while it does.
const inboxCount = 32

// An inbox is where a space's messages are read to. A read lets an event's thread
// go on, and nothing repeats the event. So the kernel puts it straight into memory
// that outlives the daemon, where it stays until the space's record has it.
type inbox struct {
	// The space's record, and its size before these messages.
	record   int64
	size     int64
	messages [16]message
}

type inboxes [inboxCount]inbox

// inboxPool holds the inboxes that are free, and empty.
type inboxPool chan *inbox

func newInboxPool() (inboxPool, func(), error) {
	const size = int(unsafe.Sizeof(inboxes{}))
	fd, err := unix.MemfdCreate("runm-inboxes", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, nil, os.NewSyscallError("memfd_create", err)
	}
	var memory []byte
	var record *ledger.Record
	release := func() {
		record.Close()
		_ = unix.Munmap(memory) // It may not be mapped.
		unix.Close(fd)
	}
	if err = unix.Ftruncate(fd, int64(size)); err == nil {
		memory, err = unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	}
	if err == nil {
		record, err = ledger.New("inboxes", ledger.FD(fd))
	}
	if err != nil {
		release()
		return nil, nil, err
	}
	_ = unix.Mlock(memory) // A dying process would not wait for a page from swap.

	pool, all := make(inboxPool, inboxCount), (*inboxes)(unsafe.Pointer(&memory[0]))
	for i := range all {
		pool <- &all[i]
	}
	return pool, release, nil
}

// events returns the messages that are not faults.
func (in *inbox) events() (events []message) {
	for _, m := range &in.messages {
		if m.Event != 0 && m.Event != eventFault {
			events = append(events, m)
		}
	}
	return events
}

// unrecorded returns the events that the last daemon had read for each record.
func unrecorded(estate *ledger.Estate) (map[ledger.FD][]message, error) {
	found := make(map[ledger.FD][]message)
	for _, left := range estate.All("inboxes") {
		var fd ledger.FD
		if _, err := ledger.Read[struct{}](left, &fd); err != nil {
			return nil, err
		}
		file, err := estate.File(fd)
		if err != nil {
			return nil, err
		}
		all := new(inboxes)
		_, err = file.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(all)), unsafe.Sizeof(*all)), 0)
		file.Close()
		if err != nil {
			return nil, err
		}
		for i := range all {
			if space, err := estate.Record(ledger.FD(all[i].record)); err == nil && space.Size == all[i].size {
				found[space.FD] = append(found[space.FD], all[i].events()...)
			}
		}
	}
	return found, nil
}
