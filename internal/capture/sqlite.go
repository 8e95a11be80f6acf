package capture

import (
	"bytes"
	"fmt"

	"golang.org/x/sys/unix"
)

// noteSQLite tells a dry run of a database with a rollback journal. SQLite won't
// write to one whose inode number has changed since it was opened.
func (t *fileTable) noteSQLite(f *openFile) {
	const magic, writeVersion, rollback = "SQLite format 3\x00", 18, 1
	if !t.job.dry || f.stat.Mode&unix.S_IFMT != unix.S_IFREG || f.stat.Size <= writeVersion || f.flags&unix.O_ACCMODE != unix.O_RDWR {
		return
	}
	fd, err := t.borrowFile(f)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	header := make([]byte, writeVersion+1)
	if _, err := unix.Pread(fd, header, 0); err == nil && bytes.HasPrefix(header, []byte(magic)) && header[writeVersion] == rollback {
		t.job.reset(t.process, fmt.Sprintf("has on fd %d the SQLite database %s, which a child must open again to write to, unless it is in WAL mode", f.fd, f.link))
	}
}
