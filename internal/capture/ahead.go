package capture

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"os"
	"path"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

const (
	// Which files are copied ahead: less would not pay for another stop.
	minEarlyFile  = 256 << 10
	minEarlyBytes = 8 << 20
	maxEarlyFiles = 256
)

// ahead is the large files that are copied before the pause, while the parent runs.
//
// Such a copy is good if nobody could write to the file when it began, nobody can
// during the pause, and inotify has heard of no writer that came and went. Times
// would not tell: a write through a mapping may change none.
type ahead struct {
	inotify int
	files   map[int]*earlyCopy // by watch
}

type earlyCopy struct {
	*walked
	file *os.File
	// upper is the file under an overlay's, which is what a mapping holds open.
	upper *os.File
}

// copyAhead does what it can. Whatever fails is left to the pause.
func (j *job) copyAhead(ctx context.Context) *ahead {
	found := j.findLarge()
	var bytes int64
	for _, e := range found {
		bytes += e.stat.Blocks * 512
	}
	a := &ahead{inotify: -1, files: make(map[int]*earlyCopy)}
	if minEarlyBytes <= bytes && bytes <= maxWrittenBytes {
		a.inotify, _ = unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	}
	for _, e := range found {
		if watch, err := unix.InotifyAddWatch(a.inotify, pathOf(e.file), unix.IN_MODIFY|unix.IN_CLOSE_WRITE|unix.IN_ONESHOT); err == nil {
			a.files[watch] = e
		} else {
			e.close()
		}
	}
	if len(a.files) == 0 {
		return a
	}

	err := j.whileStopped(ctx, func() error {
		a.dropIf(func(e *earlyCopy) bool { return hasWriter(e.file) || e.upper != nil && hasWriter(e.upper) })
		return nil
	})
	if err != nil {
		return a
	}
	c := j.newCopier(ctx)
	for _, e := range a.files {
		if err = c.place(e.walked); err != nil {
			break
		}
		c.workers.Go(func() error { return c.copy(e.Written, e.file) })
	}
	if errors.Join(err, c.wait()) == nil {
		j.copies.ahead = a
	}
	return a
}

func (j *job) findLarge() (found []*earlyCopy) {
	w := &fileWalk{job: j}
	w.visit = func(f *walked) error {
		if f.Type() != unix.S_IFREG || f.stat.Blocks*512 < minEarlyFile || len(found) == maxEarlyFiles || j.placeholderFor(f) != nil {
			return nil
		}
		e := &earlyCopy{walked: f}
		var st unix.Stat_t
		e.file, st = openVersion(f.dir, path.Base(f.Path), &f.stat)
		if w.upper != nil {
			e.upper, _ = openVersion(w.upper, "."+f.Path, &f.stat)
		}
		if e.file == nil || st.Ino != f.stat.Ino || w.upper != nil && e.upper == nil {
			e.close()
		} else {
			found = append(found, e)
		}
		return nil
	}
	_ = w.run(j.dir) // The parent may be removing what it walks.
	return found
}

// openVersion opens a file if it is still as it was seen.
func openVersion(dir *os.File, name string, seen *unix.Stat_t) (*os.File, unix.Stat_t) {
	f, st, err := openRegular(int(dir.Fd()), name, inPlace)
	if err == nil && !sameVersion(&st, seen) {
		f.Close()
		return nil, st
	}
	return f, st
}

func sameVersion(a, b *unix.Stat_t) bool {
	return a.Mode == b.Mode && a.Size == b.Size && a.Mtim == b.Mtim && a.Ctim == b.Ctim
}

func pathOf(f *os.File) string { return procfs.Self.FD(int(f.Fd())) }

// hasWriter reports whether a file may be open or mapped for writing, which is
// when it takes no read lease. The parent must be stopped: a lease would fail an
// open with O_NONBLOCK.
func hasWriter(f *os.File) bool {
	if _, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_RDLCK); err != nil {
		return true
	}
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK)
	return err != nil
}

// unchanged returns the copies that are still good. The parent must be stopped.
func (a *ahead) unchanged() map[inode]*earlyCopy {
	if a == nil {
		return nil
	}
	// A writer tells inotify before it lets go of the file, so this comes first.
	a.dropIf(func(e *earlyCopy) bool { return hasWriter(e.file) })

	// Each watch has one event, and then one for its end.
	events := make([]byte, 2*maxEarlyFiles*unix.SizeofInotifyEvent)
	n, err := unix.Read(a.inotify, events)
	lost := err != nil && !errors.Is(err, unix.EAGAIN)
	changed := make(map[*earlyCopy]bool)
	for at := 0; at < n; at += unix.SizeofInotifyEvent {
		watch := int32(binary.NativeEndian.Uint32(events[at:]))
		changed[a.files[int(watch)]], lost = true, lost || watch < 0
	}
	a.dropIf(func(e *earlyCopy) bool { return lost || changed[e] })

	good := make(map[inode]*earlyCopy)
	for _, e := range a.files {
		good[e.inode()] = e
	}
	return good
}

func (a *ahead) dropIf(bad func(*earlyCopy) bool) {
	maps.DeleteFunc(a.files, func(_ int, e *earlyCopy) bool {
		drop := bad(e)
		if drop {
			e.close()
		}
		return drop
	})
}

func (a *ahead) close() {
	a.dropIf(func(*earlyCopy) bool { return true })
	if a.inotify >= 0 {
		go unix.Close(a.inotify) // That takes milliseconds.
	}
}

func (e *earlyCopy) close() {
	e.file.Close()
	e.upper.Close()
}
