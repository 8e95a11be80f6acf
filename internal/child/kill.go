package child

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// ReasonFile, in a child's state directory, says why its node killed it. It is
// one line of text.
const ReasonFile = "killed"

// WriteReason records why the child whose state is in dir is being killed,
// unless it has a reason already. The kill must go ahead whatever happens here.
func WriteReason(dir int, reason string) {
	fd, err := unix.Openat(dir, ReasonFile, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return
	}
	_, _ = unix.Write(fd, []byte(reason))
	unix.Close(fd)
}

// Reason returns why a child's node killed it, or "" if it did not.
func Reason(root, id string) string {
	b, _ := os.ReadFile(filepath.Join(root, id, ReasonFile))
	return string(b)
}
