package placeholder

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

const (
	// Each open that waits for a fill takes a reader, which is a thread.
	maxReaders = 1024
	// A child may have more than its share, until another open has waited
	// readerPatience for a reader.
	readerShare    = maxReaders / 4
	readerPatience = 100 * time.Millisecond
)

// takeReader puts a token in readers, and makes room for it if it must.
func (g *Gate) takeReader(readers chan<- struct{}) {
	for {
		select {
		case readers <- struct{}{}:
			return
		case <-time.After(readerPatience):
			g.killCrowds()
		}
	}
}

// killCrowds kills the children that have more than their share of the readers.
// The opens of all children are in one queue, so theirs can't be passed over. A
// reader does not know whose open it has until its wait is over, but the kernel
// lists it under the lease that it waits for.
func (g *Gate) killCrowds() {
	waiters, err := procfs.LeaseWaiters()
	if err != nil {
		return // The next turn tries again.
	}
	crowds := make(map[*Set]int)
	for _, p := range g.all() {
		if p.isWanted() {
			crowds[p.set] += waiters[p.leasedFile()]
		}
	}
	for s, n := range crowds {
		if n > readerShare && s.ctx.Err() == nil {
			s.fail(fmt.Errorf("%d of its calls wait at once for files that have not arrived, and the limit is %d; open a large file once before many threads do, or use --fork-mode eager", n, readerShare))
		}
	}
}

// isWanted reports whether somebody has begun to break the lease.
func (p *placeholder) isWanted() bool {
	lease, err := fcntl(p.file, unix.F_GETLEASE, 0)
	return err == nil && lease != unix.F_WRLCK
}

// leasedFile is safe from a Close meanwhile.
func (p *placeholder) leasedFile() (file procfs.LeasedFile) {
	if raw, err := p.file.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { file = procfs.Self.Leased(int(fd)) })
	}
	return file
}
