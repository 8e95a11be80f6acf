package capture

import (
	"errors"
	"fmt"
	"math"
	"sort"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/sysv"
)

// describeUndo finds what SEM_UNDO has recorded for a process.
func describeUndo(c *caller, p *process, sets []descriptor.SemaphoreSet) error {
	// The tracer lost its own list when it entered the namespace.
	if len(sets) == 0 || same(unix.Gettid(), p.pid, kcmpUndo, 0, 0) {
		return nil
	}
	for i, set := range sets {
		for number, value := range set.Values {
			s := &semaphore{caller: c, set: set.ID, number: number, value: int(value)}
			switch adjustment := s.adjustment(); {
			case errors.Is(s.err, unix.EACCES) && sysv.LastUser(set.ID, number) == p.pid:
				return p.refuse(fmt.Sprintf("has used System V semaphore set %d, and may no longer", set.ID), "let it write to the set")
			case errors.Is(s.err, unix.EACCES):
			case s.err != nil:
				return s.err
			case adjustment != 0:
				p.out.Undo = append(p.out.Undo, descriptor.Undo{Set: i, Number: number, Adjustment: int16(adjustment)})
			}
		}
	}
	return nil
}

// semaphore reads an adjustment, which no call shows. A semop fails with ERANGE
// if it would take that beyond 16 bits, and one that fails changes nothing.
type semaphore struct {
	*caller
	set, number, value int
	err                error
}

func (s *semaphore) adjustment() int {
	const most = math.MaxInt16
	above := func(n int) bool { return s.overflows(most-s.value, -(most - n), 0, 0) }
	below := func(n int) bool { return s.overflows(-s.value, most-n, -(most - n), 1) }
	switch {
	case above(0):
		return sort.Search(most, func(n int) bool { return !above(n) })
	case below(0):
		return -sort.Search(most+1, func(n int) bool { return !below(n) })
	}
	return 0
}

// overflows tries changes of the value, every other one with SEM_UNDO, and then
// one that can't succeed.
func (s *semaphore) overflows(changes ...int) bool {
	const undo = 0x1000
	var ops []byte
	add := func(change, flags int) { // struct sembuf
		for _, field := range []int{s.number, change, flags | unix.IPC_NOWAIT} {
			ops = le.AppendUint16(ops, uint16(field))
		}
	}
	for i, change := range changes {
		if change != 0 {
			add(change, i%2*undo)
		}
	}
	add(math.MinInt16, 0)

	_, err := s.exchange(ops, unix.SYS_SEMOP, uint64(s.set), s.buffer(), uint64(len(ops)/6))
	if !errors.Is(err, unix.ERANGE) && !errors.Is(err, unix.EAGAIN) {
		s.err = err
	}
	return errors.Is(err, unix.ERANGE)
}
