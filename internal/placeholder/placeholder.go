// Package placeholder gives a child a file's contents when it first uses the
// file. It imports descriptor, engine, host, ledger, osthread, span and stub.
//
// A placeholder is a sparse file of the right size, on a tmpfs that ends with
// the child. Two things keep everybody from its zeros. A write lease holds back
// whoever opens or truncates it, and tells the daemon to fill it. But an open
// with O_NONBLOCK would fail on a lease, and any lease gives way in time, so
// each open must first pass a gate, which is fanotify's. That alone would not
// do: on a tmpfs it never hears of truncate(2).
//
// Both end with their last descriptor. A process that uses this package must
// have a warden.
package placeholder

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/ledger"
)

const (
	maxPerChild = 1024
	maxFillers  = 4 // for one child at a time
)

// Set is the placeholders of one child.
type Set struct {
	gate   *Gate
	pid    int
	memory *engine.Memory
	fail   func(error)

	ctx     context.Context
	cancel  context.CancelFunc
	fillers chan struct{}

	// These change only before the child runs.
	reserved int
	all      []*placeholder

	mu     sync.Mutex // guards record, and each placeholder's isFull
	record *ledger.Record
}

type placeholder struct {
	set     *Set
	written *descriptor.Written
	id      inode
	file    *os.File
	leased  bool
	isFull  bool
	wasCut  bool // its fill, by the last daemon's death

	begin sync.Once
	done  chan struct{}
	err   error // nil once it is filled
}

type inode struct{ Device, Number uint64 }

// NewSet returns an empty set for the child whose init has the given pid. If a
// file can't be filled, fail is called, which must kill the child.
func (g *Gate) NewSet(pid int, memory *engine.Memory, fail func(error)) *Set {
	s := &Set{gate: g, pid: pid, memory: memory, fail: fail, fillers: make(chan struct{}, maxFillers)}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Reserve returns how many of n placeholders the child may have. That is none
// if the kernel lacks fanotify.
func (s *Set) Reserve(n int) int {
	n = s.gate.reserve(min(n, maxPerChild-s.reserved))
	s.reserved += n
	return n
}

// Add takes over a placeholder for w, which only f has open, for reading and
// writing.
func (s *Set) Add(f *os.File, w *descriptor.Written) error {
	var st unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &st); err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG || uint64(st.Size) != w.Size {
		f.Close()
		return errors.Join(err, fmt.Errorf("%s was replaced while the child was made", w.Path))
	}
	p := &placeholder{set: s, written: w, id: inode{st.Dev, st.Ino}, file: f, done: make(chan struct{})}
	s.all = append(s.all, p)
	if s.gate.guard(p) == nil {
		return nil
	}
	// The kernel may lack leases or permission events. The file then comes now.
	p.start()
	<-p.done
	return p.err
}

// Unfilled returns the file of the seed that the one with the given status still
// stands for, or nil. To open such a file is to fetch it.
func (s *Set) Unfilled(st *unix.Stat_t) *descriptor.Written {
	p := s.gate.find(inode{st.Dev, st.Ino})
	if p == nil || p.set != s || p.filled() {
		return nil
	}
	return p.written
}

// Stop ends all filling. Every process of the child must have ended.
func (s *Set) Stop() {
	s.cancel()
	for _, p := range s.all {
		p.begin.Do(func() {
			p.err = s.ctx.Err()
			close(p.done)
		})
		<-p.done
	}
}

// Close is Stop, and frees the set.
func (s *Set) Close() {
	s.Stop()
	s.forget()
	for _, p := range s.all {
		s.gate.forget(p)
		p.file.Close()
	}
	s.gate.release(s.reserved)
	s.all, s.reserved = nil, 0
}

// start fills the file in the background, unless that has begun. After a failure
// the lease stays, to hold back the child until it is dead.
func (p *placeholder) start() {
	p.begin.Do(func() {
		go func() {
			defer close(p.done)
			if p.err = p.set.note(p, false); p.err == nil {
				p.err = p.fill()
			}
			if p.err == nil {
				p.err = p.letGo()
			}
			if p.err != nil && p.set.ctx.Err() == nil {
				p.set.fail(p.err)
			}
		}()
	})
}

func (p *placeholder) filled() bool {
	select {
	case <-p.done:
		return p.err == nil
	default:
		return false
	}
}

// letGo ends the lease. If the kernel has done so, the fill may have undone a
// truncation.
func (p *placeholder) letGo() error {
	if err := p.set.note(p, true); err != nil {
		return err
	}
	if _, err := fcntl(p.file, unix.F_SETLEASE, unix.F_UNLCK); err != nil && p.leased {
		return fmt.Errorf("the file %s did not arrive within fs.lease-break-time of its truncation: %w", p.written.Path, err)
	}
	return p.file.Close()
}

// fcntl is safe from a Close meanwhile.
func fcntl(f *os.File, command, arg int) (result int, err error) {
	raw, err := f.SyscallConn()
	if err != nil {
		return 0, err
	}
	closed := raw.Control(func(fd uintptr) { result, err = unix.FcntlInt(fd, command, arg) })
	return result, errors.Join(closed, err)
}
