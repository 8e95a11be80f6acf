package user

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// Each address space that a child forks takes two of the daemon's descriptors and a
// copy of a layout, and nothing can refuse the fork. Past a limit the child is killed.
const (
	descriptorShare = 8 // the daemon's descriptors for each space of one child
	maxPieces       = 1 << 23
)

func maxSpaces() int {
	var files unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &files) // It can't fail.
	return int(files.Cur / descriptorShare)
}

// weigh notes the size of a space's layout, under the child's lock. Its caller
// keeps the layout from changing.
func (c *child) weigh(s *space) {
	if was, served := c.spaces[s]; served && s.first == nil {
		c.spaces[s], c.pieces = len(s.layout), c.pieces+len(s.layout)-was
	}
}

// checkLimits follows the events of a space.
//
// Nothing announces the end of a space. So they are swept whenever their number has
// doubled, or a limit is exceeded by an eighth, and only those that are left count.
func (c *child) checkLimits(changed *space) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.weigh(changed); len(c.spaces) < c.sweepAt && c.pieces <= maxPieces+maxPieces/8 {
		return nil
	}
	for s, pieces := range c.spaces {
		if s.first == nil && !s.fd.alive() {
			delete(c.spaces, s)
			c.pieces -= pieces
			// Close waits for the space's worker, which may want this lock.
			c.workers.Go(s.close)
		}
	}
	switch limit := maxSpaces(); {
	case len(c.spaces) > limit:
		return fmt.Errorf("it has more than %d processes with the seed's memory; raise the daemon's RLIMIT_NOFILE", limit)
	case c.pieces > maxPieces:
		return fmt.Errorf("the processes that it has forked have the seed's memory in more than %d pieces; fork fewer", maxPieces)
	default:
		c.sweepAt = min(2*len(c.spaces)+4, limit+limit/8+1)
		return nil
	}
}
