package capture

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sort"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

// heldFile is a file that the parent had mapped. The seed keeps it open, for
// children whose root lacks it.
type heldFile struct {
	file *os.File // nil if the seed serves none of its pages
	path string
	stat unix.Stat_t
	// copy is where the seed's own lies in pages, if the parent wrote the file.
	copy  span.Span
	pages *store.Store
}

// fileOf returns the link in /proc to the file that an area maps.
func fileOf(dir procfs.Dir, a *procfs.Area) string {
	return dir.Path(fmt.Sprintf("map_files/%x-%x", a.Start, a.End))
}

func mappedFile(dir procfs.Dir, a *procfs.Area) (link string, st unix.Stat_t, err error) {
	link, err = os.Readlink(fileOf(dir, a))
	if err = errors.Join(err, unix.Stat(fileOf(dir, a), &st)); err != nil {
		err = fmt.Errorf("find the file mapped at %v: %w", a.Span, err)
	}
	return link, st, err
}

func (s *addressSpace) addFile(a *procfs.Area, m *descriptor.Mapping) error {
	path, st, err := mappedFile(s.dir, a)
	if err != nil {
		return err
	}
	id := inode{st.Dev, st.Ino}
	copied, nameless := s.nameless.index[id]
	switch {
	case st.Mode&unix.S_IFMT != unix.S_IFREG || path[0] != '/':
		return s.refuse(a, path)
	case !a.Shared && a.Anonymous+a.Swap > 0:
		// The program has written to a private mapping. Patching a copy of the
		// file would cost every child those pages, so the seed takes them all.
		size := span.RoundUp(uint64(st.Size))
		s.addOwn(span.Span{Start: a.Start, End: a.Start + min(a.Len(), size-min(size, a.Offset))}, true)
		return nil
	case nameless:
		m.Kind, m.File, m.Offset, m.Unshared, m.SeesWrites = descriptor.OfNameless, copied, a.Offset, !a.Shared, a.Shared && !a.Flag("mw")
		if a.Shared && !m.SeesWrites && s.out.Nameless[copied].Seals&unix.F_SEAL_FUTURE_WRITE != 0 {
			return s.refuse(a, path+", for writing and before it was sealed,")
		}
		return nil
	}

	if _, ok := s.mapped[id]; !ok {
		if err := s.parent.Budget.checkCount(len(s.mapped)+1, "mapped files"); err != nil {
			return err
		}
		s.mapped[id] = len(s.out.MappedFiles)
		s.frozen.files = append(s.frozen.files, heldFile{path: path, stat: st})
		s.out.MappedFiles = append(s.out.MappedFiles, descriptor.MappedFile{Path: s.nameOf(a, path, &st), Size: uint64(st.Size)})
	}
	m.File, m.Offset = s.mapped[id], a.Offset
	if a.Flag("sh") { // Shared, through a descriptor that could write.
		if m.Kind = descriptor.SharedFile; s.out.MappedFiles[m.File].Path == "" {
			return s.process.refuse("has had "+path+" deleted under it during the prepare", "try again")
		}
		return nil
	}

	m.Kind, m.SeesWrites = descriptor.CleanFile, a.Shared
	inSeed := *m
	inSeed.Span = m.Plus(s.origin)
	s.frozen.fileMappings = append(s.frozen.fileMappings, inSeed)
	if held := &s.frozen.files[m.File]; held.file == nil {
		held.file, err = os.Open(fileOf(s.dir, a))
	}
	return err
}

// nameOf returns the path that a mapped file had while the parent was stopped,
// or "" if it had none.
func (s *addressSpace) nameOf(a *procfs.Area, link string, st *unix.Stat_t) string {
	// The parent runs again, and may have renamed or deleted it since. In maps,
	// though, a newline and its escape look the same.
	areas := s.process.areas
	if i := sort.Search(len(areas), func(i int) bool { return areas[i].End > a.Start }); i < len(areas) {
		if then := areas[i].Name; then != link && !strings.HasSuffix(then, deletedSuffix) && !strings.Contains(then, `\012`) {
			return then
		}
	}
	if !isDeleted(link, st) {
		return link
	}
	return s.nameless.renamed[inode{st.Dev, st.Ino}]
}

// digestAhead begins on the programs and libraries, while the shadows' page tables are
// read. It only fills the cache, so an error comes again in digestFiles.
func (j *job) digestAhead() (stop func()) {
	var links []string
	for _, p := range j.tree.processes {
		for i, a := range p.areas {
			if p.shadow != nil && !j.dry && a.Inode != 0 && !a.Shared && a.Prot&unix.PROT_EXEC != 0 && !strings.HasSuffix(a.Name, deletedSuffix) {
				links = append(links, fileOf(p.shadow.dir, &p.areas[i]))
			}
		}
	}
	var stopped atomic.Bool
	go func() {
		for i := 0; i < len(links) && !stopped.Load(); i++ {
			if fd, err := unix.Open(links[i], unix.O_PATH|unix.O_CLOEXEC, 0); err == nil {
				var st unix.Stat_t
				if unix.Fstat(fd, &st) == nil && isSolid(&st) { // Holes must wait for checkSize.
					_, _ = j.Digests.Of(fd, &st)
				}
				unix.Close(fd)
			}
		}
	}()
	return func() { stopped.Store(true) }
}

func (f *Frozen) digestFiles(digests *digest.Cache) error {
	var hashers errgroup.Group
	hashers.SetLimit(runtime.GOMAXPROCS(0))
	for i := range f.files {
		held, out := &f.files[i], &f.Descriptor.MappedFiles[i]
		if held.file == nil || out.Path == "" {
			continue
		}
		hashers.Go(func() (err error) {
			if out.Digest, err = digests.Of(int(held.file.Fd()), &held.stat); err != nil {
				return fmt.Errorf("hash the mapped file %s: %w", held.path, err)
			}
			return nil
		})
	}
	return hashers.Wait()
}

// read reads the file as it was at the prepare, with zeros past its end.
func (h *heldFile) read(b []byte, offset int64) error {
	if !h.copy.Empty() {
		clear(b) // For its holes, which the store does not hold.
		_, err := h.pages.ReadHeld(span.Span{End: uint64(len(b))}.Plus(h.copy.Start+uint64(offset)).Clip(h.copy), b)
		return err
	}
	if _, err := readPadded(h.file, b, offset); err != nil {
		return err
	}

	var now unix.Stat_t
	if err := unix.Fstat(int(h.file.Fd()), &now); err != nil {
		return err
	}
	if now.Size != h.stat.Size || now.Mtim != h.stat.Mtim {
		return errors.New("the parent's " + strconv.Quote(h.path) + " has been overwritten since the prepare; give the child's root a copy of the old one, or prepare again")
	}
	return nil
}
