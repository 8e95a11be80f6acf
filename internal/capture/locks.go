package capture

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/runm-project/runm/internal/descriptor"
)

var lockKinds = map[string]descriptor.LockKind{"FLOCK": descriptor.Flock, "POSIX": descriptor.ProcessLock, "OFDLCK": descriptor.FileLock}

// describeLocks returns the process's locks through f, and those of the open
// file itself if this is its first descriptor.
func (t *fileTable) describeLocks(f *openFile, first bool) ([]descriptor.Lock, error) {
	if !f.info.Has("lock") {
		return nil, nil
	}
	text, err := t.dir.Read(f.infoName())
	if err != nil {
		return nil, err
	}
	var locks []descriptor.Lock
	for line := range strings.Lines(string(text)) {
		if !strings.HasPrefix(line, "lock:") {
			continue
		}
		// lock: 1: POSIX ADVISORY WRITE 4711 00:2b:9 0 EOF
		var l descriptor.Lock
		var unused, name, access, end string
		if _, err := fmt.Sscan(line, &unused, &unused, &name, &unused, &access, &unused, &unused, &l.Start, &end); err != nil {
			return nil, fmt.Errorf("read the locks on fd %d: %w", f.fd, err)
		}
		kind, known := lockKinds[name]
		if !known {
			return nil, t.refuseFile(f, "a lease on "+f.link)
		}
		l.Kind, l.Exclusive = kind, access == "WRITE"
		if last, err := strconv.ParseInt(end, 10, 64); err == nil {
			l.Length = last - l.Start + 1
		}
		if first || kind == descriptor.ProcessLock {
			locks = append(locks, l)
		}
	}
	return locks, nil
}
