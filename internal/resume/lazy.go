package resume

import (
	"cmp"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
)

const (
	// To fill a placeholder takes a process, and as long as to copy this much.
	minLazy = 512 << 10
	// A mapping that is paged from the seed has lost its file's name, which a
	// library is better off with.
	minLazyMapped = 16 << 20
)

// chooseLazy marks the files that come on demand: the largest of those that the
// stub need not open. An engine's overlay gets none, since it outlives the child
// and the daemon, and would then be left with zeros.
func chooseLazy(r Request, changes []change, own ownFiles) {
	var large []*change
	for i := range changes {
		if c := &changes[i]; !r.Eager && c.Data.Len() >= minLazy && (r.PassingRoot || own.mountOf(c.Path) != "/") {
			large = append(large, c)
		}
	}
	if len(large) == 0 {
		return
	}
	opened := openedByStub(r.Descriptor)
	for _, c := range changes {
		if c.isHardLink() && opened[c.Path] {
			opened[c.Target] = true
		}
	}
	large = slices.DeleteFunc(large, func(c *change) bool { return opened[c.Path] })
	slices.SortStableFunc(large, func(a, b *change) int { return cmp.Compare(b.Data.Len(), a.Data.Len()) })
	for _, c := range large[:r.Placeholders.Reserve(len(large))] {
		c.lazy = true
	}
}

// openedByStub returns the paths of the files that the program has open, or has
// mapped in a way that the seed's pages can't stand in for.
func openedByStub(d *descriptor.Descriptor) map[string]bool {
	opened := make(map[string]bool)
	for _, f := range d.Files {
		if f.Kind == descriptor.Named && f.Flags&unix.O_PATH == 0 {
			opened[f.Path] = true
		}
	}
	for i := range d.Processes {
		memory := &d.Processes[i].Memory
		for _, m := range memory.Mappings {
			if m.Kind != descriptor.CleanFile && m.Kind != descriptor.SharedFile {
				continue
			}
			if f := d.MappedFiles[m.File]; m.Kind == descriptor.SharedFile || m.SeesWrites || m.File == memory.Executable || f.Size < minLazyMapped {
				opened[f.Path] = true
			}
		}
	}
	return opened
}

// addPlaceholders hands over the sparse files that the stub has made.
func addPlaceholders(r Request, root int, changes []change, own ownFiles) error {
	promised := make(map[string]uint64) // by mount
	for _, c := range changes {
		if !c.lazy {
			continue
		}
		fd, _, err := procfs.LookupLink(root, c.Path)
		if err != nil {
			return fmt.Errorf("find %s: %w", c.Path, err)
		}
		var fs unix.Statfs_t
		var file *os.File
		if err = unix.Fstatfs(fd, &fs); err == nil {
			file, err = os.OpenFile(procfs.Self.FD(fd), os.O_RDWR|unix.O_NOATIME, 0)
		}
		unix.Close(fd)
		if err != nil {
			return fmt.Errorf("open %s: %w", c.Path, err)
		}
		if err := r.Placeholders.Add(file, c.Written); err != nil {
			return err
		}
		mount := own.mountOf(c.Path)
		if promised[mount] += c.Data.Len(); fs.Blocks > 0 && promised[mount] > fs.Bavail*uint64(fs.Bsize) {
			return fmt.Errorf("write %s%s: %w", c.Path, noRoom, unix.ENOSPC)
		}
	}
	return nil
}

// mappedAmong returns the paths of the mapped files that the child has just been
// given, which need no hash, and whether their contents are there.
func mappedAmong(changes []change) map[string]bool {
	made, mapped := make(map[string]*change), make(map[string]bool)
	for i, c := range changes {
		first := &changes[i]
		if c.isHardLink() {
			first = made[c.Target]
		}
		if first == nil || c.Type() != unix.S_IFREG {
			continue
		}
		if made[c.Path] = first; c.Mapped {
			mapped[c.Path] = !first.lazy
		}
	}
	return mapped
}
