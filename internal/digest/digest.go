// Package digest hashes files, and remembers the results. It imports only
// descriptor.
package digest

import (
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

const (
	maxEntries = 1 << 16

	// A file may change again within one tick of the clock that stamps it, so
	// a younger one is not remembered.
	settleTime = 50 * time.Millisecond
)

// version identifies the contents of a file. A ctime in nanoseconds does that
// whatever the device, which differs for each overlay on the same image. One in
// whole seconds may come from an image builder, and be the same in many.
type version struct {
	device       uint64
	filesystem   unix.Fsid
	inode        uint64
	size         int64
	mtime, ctime unix.Timespec
}

func versionOf(fd int, st *unix.Stat_t) version {
	v := version{inode: st.Ino, size: st.Size, mtime: st.Mtim, ctime: st.Ctim}
	if st.Ctim.Nsec == 0 {
		var fs unix.Statfs_t
		_ = unix.Fstatfs(fd, &fs) // Without an id, the device must do.
		v.device, v.filesystem = st.Dev, fs.Fsid
	}
	return v
}

// Cache remembers digests. The zero value is ready.
type Cache struct {
	mu      sync.Mutex
	entries map[version]*entry
}

type entry struct {
	once   sync.Once
	digest descriptor.Digest
	err    error
}

// Of returns the digest of the regular file at fd, which may be O_PATH, and
// whose status is st. Callers that ask for one file at once share the work.
func (c *Cache) Of(fd int, st *unix.Stat_t) (descriptor.Digest, error) {
	v := versionOf(fd, st)
	c.mu.Lock()
	e := c.entries[v]
	if e == nil {
		if c.entries == nil || len(c.entries) == maxEntries {
			c.entries = make(map[version]*entry)
		}
		e = new(entry)
		if time.Since(time.Unix(st.Ctim.Unix())).Abs() > settleTime {
			c.entries[v] = e
		}
	}
	c.mu.Unlock()

	e.once.Do(func() { e.digest, e.err = hash(fd, v) })
	if e.err != nil {
		c.mu.Lock()
		delete(c.entries, v)
		c.mu.Unlock()
	}
	return e.digest, e.err
}

func hash(fd int, want version) (descriptor.Digest, error) {
	f, err := os.Open("/proc/self/fd/" + strconv.Itoa(fd))
	if err != nil {
		return descriptor.Digest{}, err
	}
	defer f.Close()

	h := sha256.New()
	if _, err := io.CopyBuffer(h, io.LimitReader(f, want.size), make([]byte, 128<<10)); err != nil {
		return descriptor.Digest{}, err
	}
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return descriptor.Digest{}, err
	}
	if st.Size != want.size || st.Mtim != want.mtime {
		return descriptor.Digest{}, errors.New("it changed while it was read")
	}
	return descriptor.Digest(h.Sum(nil)), nil
}

// Has reports whether Of would not need to start reading the file.
func (c *Cache) Has(fd int, st *unix.Stat_t) bool {
	v := versionOf(fd, st)
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.entries[v] != nil
}
