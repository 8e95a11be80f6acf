package procfs

import (
	"strconv"
	"strings"
)

// LeasedFile is a file's device and inode, as /proc prints them beside a lease.
// On an overlay they differ from those of stat(2).
type LeasedFile string

// LeaseWaiters counts, for each file of the machine that has a lease, the calls
// that wait for the lease to end.
func LeaseWaiters() (map[LeasedFile]int, error) {
	text, err := Dir("/proc").Read("locks")
	return parseLeaseWaiters(string(text)), err
}

func parseLeaseWaiters(text string) map[LeasedFile]int {
	waiters := make(map[LeasedFile]int)
	var file LeasedFile
	for line := range strings.Lines(text) {
		if !strings.Contains(line, "->") {
			// A lock is listed twice if others are taken while the list is read.
			if file = leasedFile(line); file != "" {
				waiters[file] = 0
			}
		} else if file != "" {
			waiters[file]++
		}
	}
	return waiters
}

// Leased returns the file on which a descriptor holds a lease, or "".
func (d Dir) Leased(fd int) LeasedFile {
	text, _ := d.Read("fdinfo/" + strconv.Itoa(fd))
	_, lock, _ := strings.Cut(string(text), "\nlock:")
	return leasedFile(lock)
}

// leasedFile reads "1: LEASE BREAKING READ PID MAJOR:MINOR:INODE 0 EOF".
func leasedFile(lock string) LeasedFile {
	if fields := strings.Fields(lock); len(fields) > 5 && fields[1] == "LEASE" {
		return LeasedFile(fields[5])
	}
	return ""
}
