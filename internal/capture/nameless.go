package capture

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

const (
	deletedSuffix = " (deleted)"
	memfdPrefix   = "/memfd:"
)

// namelessFiles gathers the files that no path leads to. No clone holds them
// still, so they are copied while the parent is stopped.
type namelessFiles struct {
	out    *descriptor.Descriptor
	budget Budget
	index  map[inode]int
	open   []*os.File
	// renamed holds the mapped files that have turned out to have another name.
	renamed map[inode]string
}

// isDeleted reports whether the path that /proc shows no longer leads to the
// file. Other links to it may remain.
func isDeleted(link string, st *unix.Stat_t) bool {
	return st.Nlink == 0 || strings.HasSuffix(link, deletedSuffix)
}

// otherName finds a deleted file by another link in its directory. sem_open
// leaves one so.
func (p *process) otherName(link string, st *unix.Stat_t) string {
	if st.Nlink == 0 {
		return ""
	}
	found, _, err := p.dir.Lookup(path.Dir(link), unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return ""
	}
	defer unix.Close(found)
	dir, err := openIn(found, ".", unix.O_DIRECTORY, 0)
	if err != nil {
		return ""
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(0)
	for _, name := range names {
		var other unix.Stat_t
		if unix.Fstatat(int(dir.Fd()), name, &other, unix.AT_SYMLINK_NOFOLLOW) == nil && other.Dev == st.Dev && other.Ino == st.Ino {
			return path.Join(path.Dir(link), name)
		}
	}
	return ""
}

// namelessObstacle names a deleted file that can't be copied.
func namelessObstacle(link string, st *unix.Stat_t, writable bool) string {
	switch name := strings.TrimSuffix(link, deletedSuffix); {
	case name == "/[aio]":
		return "the ring of a Linux AIO context"
	case st.Mode&unix.S_IFMT != unix.S_IFREG, name == "/secretmem", name == "/anon_hugepage":
		return "the deleted file " + name
	case strings.HasPrefix(name, "/SYSV"):
		return "System V shared memory from another IPC namespace"
	case st.Nlink > 0 && writable: // An overlay counts the link in the image too.
		return "the deleted file " + name + ", which has a name in another directory,"
	}
	return ""
}

// add returns the index of the file that a link in /proc leads to.
func (n *namelessFiles) add(p *process, through, link string, st *unix.Stat_t) (int, error) {
	id := inode{st.Dev, st.Ino}
	if i, ok := n.index[id]; ok {
		return i, nil
	}
	if err := n.budget.checkCount(len(n.open)+1, "deleted files and pieces of shared memory"); err != nil {
		return 0, err
	}
	f, _, err := openRegular(unix.AT_FDCWD, through, 0)
	if err != nil {
		return 0, err
	}
	ids, idsErr := readIDMaps(p.dir)
	var fs unix.Statfs_t
	if err = errors.Join(idsErr, unix.Fstatfs(int(f.Fd()), &fs)); fs.Type == unix.HUGETLBFS_MAGIC {
		err = p.refuse("has hugetlb pages in "+link, "use ordinary pages")
	}
	if err != nil {
		f.Close()
		return 0, err
	}

	name := strings.TrimSuffix(link, deletedSuffix)
	out := descriptor.Nameless{Name: path.Base(name), Mode: st.Mode & 0o777, Offset: descriptor.NamelessBase, Size: uint64(st.Size)}
	out.UID, out.GID = ids.ownerOf(st)
	out.Seals, _ = unix.FcntlInt(f.Fd(), unix.F_GET_SEALS, 0) // Few file systems have them.
	switch out.Seals = max(out.Seals, 0); {
	case strings.HasPrefix(name, memfdPrefix):
		out.Name = strings.TrimPrefix(name, memfdPrefix)
	case name != "/dev/zero":
		out.Dir = path.Dir(name)
	}
	if last := len(n.open) - 1; last >= 0 {
		out.Offset = n.out.Nameless[last].Pages().End
	}
	n.index[id], n.open, n.out.Nameless = len(n.open), append(n.open, f), append(n.out.Nameless, out)
	return n.index[id], nil
}

// addMapped adds those that a process has mapped, and that another could change.
func (n *namelessFiles) addMapped(p *process) error {
	var errs []error
	for i := range p.areas {
		a := &p.areas[i]
		deleted := strings.HasSuffix(a.Name, deletedSuffix) || strings.HasPrefix(a.Name, "[anon_shmem:")
		if deleted && !p.attached.Has(a.Start) && (a.Shared || strings.HasPrefix(a.Name, memfdPrefix) && !store.IsName(a.Name)) {
			errs = append(errs, n.addArea(p, a))
		}
	}
	return errors.Join(errs...)
}

func (n *namelessFiles) addArea(p *process, a *procfs.Area) error {
	link, st, err := mappedFile(p.dir, a)
	if err != nil {
		return err
	}
	if name := p.otherName(link, &st); name != "" {
		n.renamed[inode{st.Dev, st.Ino}] = name
		return nil
	}
	if what := namelessObstacle(link, &st, a.Prot&unix.PROT_WRITE != 0); what != "" {
		p.refused.Add(a.Span)
		return p.refuseArea(a, what)
	}
	_, err = n.add(p, fileOf(p.dir, a), link, &st)
	return err
}

// copyTo puts the contents into the store.
func (n *namelessFiles) copyTo(ctx context.Context, pages *store.Store) error {
	for i, f := range n.open {
		out := &n.out.Nameless[i]
		if out.Size > descriptor.MaxContents || out.Pages().End > descriptor.NamelessBase+descriptor.MaxContents {
			return fmt.Errorf("with %s, its shared memory and deleted files span more than %d TiB; make them smaller", out.Name, descriptor.MaxContents>>40)
		}
		data, err := dataIn(f, span.Span{End: span.RoundUp(out.Size)})
		if err != nil {
			return fmt.Errorf("read the deleted file %s: %w", out.Name, err)
		}
		// Unlike shared memory, a file on a disk may be far larger than the node's memory.
		if out.Dir != "" && data.Len() > maxDeletedBytes {
			return fmt.Errorf("the deleted file %s holds more than %d GiB; close it before the prepare", path.Join(out.Dir, out.Name), maxDeletedBytes>>30)
		}
		out.Data = data.Plus(out.Offset)
		if err := pages.Fill(ctx, out.Data, contents{f, out.Offset}); err != nil {
			return err
		}
	}
	return nil
}

const maxDeletedBytes = 4 << 30

func (n *namelessFiles) close() {
	for _, f := range n.open {
		f.Close()
	}
}
