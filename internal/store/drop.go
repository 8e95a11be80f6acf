package store

import (
	"os"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// Drop frees pages that turned out to be no part of the seed. Nobody may ask for
// them again.
func (s *Store) Drop(pages span.Set) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, run := range s.held.Within(pages...) {
		s.held.Remove(run)
		if err := unix.Fallocate(int(s.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(run.Start), int64(run.Len())); err != nil {
			return os.NewSyscallError("fallocate", err)
		}
	}
	return nil
}
