package placeholder

import (
	"encoding/binary"
	"maps"
	"os"
	"os/signal"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/osthread"
)

const (
	opens = unix.FAN_OPEN_PERM | unix.FAN_OPEN_EXEC_PERM

	// Each open that waits for a fill takes a thread, which the kernel wakes at every
	// tick: a reader of a leased file has no other timeout (Linux 6.18). A thousand of
	// them would take all the processors.
	maxReaders = 64
)

// Gate guards the placeholders of all of a node's children. It has one fanotify
// group for them all, since to close one takes milliseconds. The zero value is
// ready.
type Gate struct {
	opening sync.Once
	group   *os.File // nil if the kernel can't make it
	fd      int      // the group's
	record  *ledger.Record
	breaks  chan os.Signal
	workers sync.WaitGroup
	opens   atomic.Int32 // that wait for an answer

	mu    sync.Mutex
	room  int
	files map[inode]*placeholder
}

func (g *Gate) open() {
	// An open that finds a limited queue full is allowed.
	const flags = unix.FAN_CLASS_PRE_CONTENT | unix.FAN_UNLIMITED_QUEUE | unix.FAN_UNLIMITED_MARKS | unix.FAN_CLOEXEC | unix.FAN_NONBLOCK
	if fd, err := unix.FanotifyInit(flags, unix.O_RDONLY|unix.O_CLOEXEC); err == nil && g.use(fd) == nil {
		g.watch()
	}
}

// use takes over a group.
func (g *Gate) use(fd int) (err error) {
	var limit unix.Rlimit
	if err = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err == nil {
		g.record, err = ledger.New("gate", ledger.FD(fd))
	}
	if err != nil {
		unix.Close(fd)
		return err
	}
	g.fd, g.group, g.breaks = fd, os.NewFile(uintptr(fd), "fanotify"), make(chan os.Signal, 1)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.room, g.files = int(limit.Cur/4), make(map[inode]*placeholder) // Each takes a descriptor.
	return nil
}

func (g *Gate) watch() {
	signal.Notify(g.breaks, unix.SIGIO)
	g.workers.Go(g.watchLeases)
	g.workers.Go(g.watchOpens)
}

// Close frees the gate. Every Set must have been closed.
func (g *Gate) Close() {
	if g.group == nil {
		return
	}
	signal.Stop(g.breaks)
	close(g.breaks)
	_ = g.group.SetReadDeadline(time.Now())
	g.workers.Wait()
	g.record.Close()
	g.group.Close()
}

// Busy reports whether an open is waiting, which would fail if this process died now.
func (g *Gate) Busy() bool { return g.opens.Load() > 0 }

func (g *Gate) reserve(n int) int {
	if n == 0 {
		return 0
	}
	g.opening.Do(g.open)
	g.mu.Lock()
	defer g.mu.Unlock()
	n = max(0, min(n, g.room))
	g.room -= n
	return n
}

func (g *Gate) release(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.room += n
}

func (g *Gate) guard(p *placeholder) error {
	// Else the signal of a break goes to this thread, which may have ended by then.
	if _, err := fcntl(p.file, unix.F_SETOWN, os.Getpid()); err != nil {
		return err
	}
	if _, err := fcntl(p.file, unix.F_SETLEASE, unix.F_WRLCK); err != nil {
		return err
	}
	p.leased = true
	g.mu.Lock()
	g.files[p.id] = p
	g.mu.Unlock()
	err := unix.FanotifyMark(g.fd, unix.FAN_MARK_ADD, opens, int(p.file.Fd()), "")
	p.checkLease() // A break so far may have gone unseen.
	return err
}

func (g *Gate) find(id inode) *placeholder {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.files[id]
}

func (g *Gate) all() []*placeholder {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Values(g.files))
}

func (g *Gate) forget(p *placeholder) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.files[p.id] == p { // Once a file is filled, its number may pass to another.
		delete(g.files, p.id)
	}
}

// watchLeases looks at every lease on SIGIO, which does not say whose it is.
func (g *Gate) watchLeases() {
	for range g.breaks {
		for _, p := range g.all() {
			p.checkLease()
		}
	}
}

// checkLease starts to fill a file that somebody is waiting for.
func (p *placeholder) checkLease() {
	if lease, err := fcntl(p.file, unix.F_GETLEASE, 0); err == nil && lease != unix.F_WRLCK {
		p.start()
	}
}

// watchOpens starts a reader for each event. To read one, the kernel opens its
// file: that breaks the lease, and so lasts as long as the fill.
func (g *Gate) watchOpens() {
	raw, err := g.group.SyscallConn()
	if err != nil {
		return
	}
	readers := make(chan struct{}, maxReaders)
	_ = raw.Read(func(uintptr) (done bool) { // It returns at Close.
		queued, _ := unix.IoctlGetInt(g.fd, unix.TIOCINQ)
		for range queued / unix.FAN_EVENT_METADATA_LEN {
			readers <- struct{}{}
			g.opens.Add(1)
			g.workers.Go(func() {
				defer g.opens.Add(-1)
				event, err := g.next()
				<-readers
				// Else another reader has taken it, or the kernel has denied it.
				if err == nil {
					g.answer(event)
				}
			})
		}
		return false
	})
}

func (g *Gate) next() (event unix.FanotifyEventMetadata, err error) {
	var b [unix.FAN_EVENT_METADATA_LEN]byte
	err = osthread.Run(func() error {
		// A signal would end the wait for the lease, and so deny the open.
		if err := unix.PthreadSigmask(unix.SIG_SETMASK, &unix.Sigset_t{Val: [16]uint64{^uint64(0)}}, nil); err != nil {
			return err
		}
		_, err := unix.Read(g.fd, b[:])
		return err
	})
	if err == nil {
		_, err = binary.Decode(b[:], binary.NativeEndian, &event)
	}
	return event, err
}

// answer allows an open once its file is filled. A file that has outlived its
// child unfilled stays shut.
func (g *Gate) answer(event unix.FanotifyEventMetadata) {
	fd, verdict := int(event.Fd), uint32(unix.FAN_DENY)
	defer unix.Close(fd)
	var st unix.Stat_t
	_ = unix.Fstat(fd, &st) // No file has the inode 0.
	if p := g.find(inode{st.Dev, st.Ino}); p != nil {
		p.start()
		if <-p.done; p.err == nil {
			if event.Mask&unix.FAN_OPEN_EXEC_PERM != 0 {
				awaitNoWriter(fd)
			}
			// If another open has removed the mark, all is well too.
			_ = unix.FanotifyMark(g.fd, unix.FAN_MARK_REMOVE, opens, fd, "")
			verdict = unix.FAN_ALLOW
		}
	}
	g.respond(event.Fd, verdict)
}

func (g *Gate) respond(fd int32, verdict uint32) {
	response, _ := binary.Append(nil, binary.NativeEndian, unix.FanotifyResponse{Fd: fd, Response: verdict})
	_, _ = unix.Write(g.fd, response) // It fails if the opener has been killed.
}

// awaitNoWriter keeps an execve from ETXTBSY. A process that the daemon is
// starting has a copy of all its descriptors for a moment.
func awaitNoWriter(fd int) {
	for range 1000 {
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_RDLCK); err == nil {
			_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_UNLCK)
			return
		}
		time.Sleep(time.Millisecond)
	}
}
