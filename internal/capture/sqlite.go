package capture

import (
	"bytes"
	"fmt"

	"golang.org/x/sys/unix"
)

// checkSQLite refuses a database with a rollback journal. SQLite won't write to
// one whose inode number has changed since it was opened.
func (t *fileTable) checkSQLite(f *openFile) error {
	const magic, writeVersion, rollback = "SQLite format 3\x00", 18, 1
	if f.stat.Mode&unix.S_IFMT != unix.S_IFREG || f.stat.Size <= writeVersion || f.flags&unix.O_ACCMODE != unix.O_RDWR {
		return nil
	}
	fd, err := t.borrowFile(f)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	header := make([]byte, writeVersion+1)
	if _, err := unix.Pread(fd, header, 0); err == nil && bytes.HasPrefix(header, []byte(magic)) && header[writeVersion] == rollback {
		return t.refuse(fmt.Sprintf("holds the SQLite database %s on fd %d, which a child could not write to", f.link, f.fd),
			"set its journal_mode to WAL, open it read-only, or close it before the prepare")
	}
	return nil
}
