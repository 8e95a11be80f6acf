package placeholder

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/ledger"
)

// A set's record begins with a saved for each placeholder. Each change is the
// start or the end of a fill.
type saved struct {
	Written *descriptor.Written
	ID      inode
	File    ledger.FD // none once it is full
}

type change struct {
	Index int
	Full  bool
}

// Save keeps the set in the ledger from now on. It returns its record, or none if
// it is empty.
func (s *Set) Save() (_ ledger.FD, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var all []saved
	for _, p := range s.all {
		if all = append(all, saved{Written: p.written, ID: p.id}); !p.isFull {
			all[len(all)-1].File = ledger.Of(p.file)
		}
	}
	if len(all) > 0 {
		s.record, err = ledger.New("placeholders", all)
	}
	for i, p := range s.all {
		if p.wasCut && err == nil { // This daemon too may die before it has killed the child.
			err = s.record.Append(change{i, false})
		}
	}
	return s.record.FD(), err
}

// note comes before a fill, and again before the lease ends: a second fill would undo
// what the child writes then.
func (s *Set) note(p *placeholder, full bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.isFull = full; s.record == nil {
		return nil
	}
	return s.record.Append(change{slices.Index(s.all, p), full})
}

func (s *Set) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.record.Close()
	s.record = nil
}

// Recover fills a new set from a record of the last daemon's, if there is one. The
// gate must have been inherited.
func (s *Set) Recover(estate *ledger.Estate, record ledger.FD) error {
	if record == 0 {
		return nil
	}
	left, err := estate.Record(record)
	if err != nil {
		return err
	}
	var all []saved
	changes, err := ledger.Read[change](left, &all)
	if err != nil {
		return err
	}
	for i, was := range all {
		p := &placeholder{set: s, written: was.Written, id: was.ID, leased: true, done: make(chan struct{})}
		if p.isFull = was.File == 0 || slices.Contains(changes, change{i, true}); p.isFull {
			p.begin.Do(func() { close(p.done) })
		} else if p.file, err = estate.File(was.File); err != nil {
			return err
		}
		p.wasCut = !p.isFull && slices.Contains(changes, change{i, false})
		// Once a file is filled, its number may pass to another.
		if s.all = append(s.all, p); !p.isFull || s.gate.files[p.id] == nil {
			s.gate.files[p.id] = p
		}
	}
	s.reserved, s.gate.room = len(all), s.gate.room-len(all)
	return nil
}

// Inherit takes over the last daemon's group, if it had one. Its sets are recovered
// next; then come Answer and Serve.
func (g *Gate) Inherit(estate *ledger.Estate) error {
	records := estate.All("gate")
	if len(records) == 0 {
		return nil
	}
	var old ledger.FD
	_, readErr := ledger.Read[struct{}](records[0], &old)
	fd, err := estate.Dup(old)
	if err := errors.Join(readErr, err); err != nil {
		return err
	}
	g.opening.Do(func() { err = g.use(fd) })
	return err
}

// Answer settles the events that the last daemon had read. They are known by its
// descriptors, so this can't be left to a later one. It may be repeated.
func (g *Gate) Answer(estate *ledger.Estate) {
	if g.group == nil {
		return
	}
	estate.Stat(func(fd ledger.FD, st *unix.Statx_t) {
		switch p := g.find(inode{unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino}); {
		case p == nil:
		case p.filled():
			g.respond(int32(fd), unix.FAN_ALLOW)
		default:
			g.respond(int32(fd), unix.FAN_DENY)
		}
	})
}

// Serve starts a gate that was inherited, before any new set uses it.
func (g *Gate) Serve() {
	if g.group == nil {
		return
	}
	g.watch()
	for _, p := range g.all() {
		// The kernel denies an open if the daemon dies as it reads of it, and the
		// program must not go on in that belief.
		if p.wasCut {
			p.set.fail(fmt.Errorf("the node's daemon died while the child waited for the file %s", p.written.Path))
			continue
		}
		_, _ = fcntl(p.file, unix.F_SETOWN, os.Getpid()) // One that is full has no file.
		p.checkLease()
	}
}
