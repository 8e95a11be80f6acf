package node

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/capture"
	"github.com/runm-project/runm/internal/transport"
)

// What a container that prepares itself may cost the daemon.
const (
	maxSeeds = 4
	// Its seeds may take twice its memory limit, or else this.
	minBudget = 1 << 30
	// It may have one process, mapped file and deleted file for every
	// descriptorShare of the daemon's descriptors, or else minCount.
	descriptorShare = 64
	minCount        = 1024
)

// asker is the connection on which a parent has asked for its prepare. The zero
// value is none.
type asker struct {
	socket string // its directory
	inode  uint64 // of the daemon's end
}

// account is what a seed that its parent has asked for is charged to.
type account struct {
	Socket        string
	Name          name
	Bytes, Budget uint64
}

// machineBudget is that of a prepare which root has asked for.
func machineBudget() capture.Budget {
	return capture.Budget{Bytes: totalMemory(), Cure: "that is all of this machine's memory"}
}

// ownBudget is that of a container which has asked, given its memory limit.
func ownBudget(limit int64) capture.Budget {
	var files unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &files) // It can't fail.
	b := capture.Budget{
		Bytes: totalMemory() / 2, Count: max(minCount, int(files.Cur/descriptorShare)),
		Cure: "give it a higher memory limit, or prepare it with `runm checkpoint`",
	}
	if limit > 0 {
		b.Bytes = min(max(2*uint64(limit), minBudget), totalMemory())
	}
	return b
}

// limitStore bounds what children and other nodes can make the node store of such a
// seed: its mapped files, and a copy of shared pages for each process.
func (n *node) limitStore(s *seed) {
	if s.Account == nil {
		s.memory.Store().Limit(0, nil)
		return
	}
	limit := s.descriptor.MemoryBytes() + n.config.CacheSize
	s.memory.Store().Limit(limit, fmt.Errorf("the node stores at most %d MiB of a seed that its parent has asked for; raise --cache-size", limit>>20))
}

// reclaimSurplus keeps the newest seeds of each fork socket, as far as they fit its
// budget. Containers of one name that have exited count as one, or to be started
// again and again would get round that.
func (n *node) reclaimSurplus() {
	type owner struct {
		socket string
		name   name
	}
	counts, bytes := make(map[owner]int), make(map[owner]uint64)
	seeds := slices.DeleteFunc(n.seeds.all(), func(s *seed) bool { return s.Account == nil || s.whyGone() != nil })
	slices.SortFunc(seeds, func(a, b *seed) int { return cmp.Compare(b.serial, a.serial) })
	for _, s := range seeds {
		o := owner{s.Account.Socket, s.Account.Name}
		if _, running := n.offered.Load(o.socket); !running && o.name != (name{}) {
			o.socket = ""
		}
		counts[o], bytes[o] = counts[o]+1, bytes[o]+s.Account.Bytes
		if (counts[o] > maxSeeds || bytes[o] > s.Account.Budget) && s.use() {
			_ = n.decree(n.ctx, s, transport.Holder{Reclaim: true}) // Its origin always obeys.
			s.release()
		}
	}
}
