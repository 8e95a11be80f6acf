package capture

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// heldFile is a file that the parent had mapped. The seed keeps it open, for
// children whose root lacks it.
type heldFile struct {
	file *os.File // nil if the seed serves none of its pages
	path string
	stat unix.Stat_t
}

// fileOf returns the link in /proc to the file that an area maps.
func (s *addressSpace) fileOf(a *procfs.Area) string {
	return s.dir.Path(fmt.Sprintf("map_files/%x-%x", a.Start, a.End))
}

func (s *addressSpace) addFile(a *procfs.Area, m *descriptor.Mapping) error {
	var st unix.Stat_t
	path, err := os.Readlink(s.fileOf(a))
	if err := errors.Join(err, unix.Stat(s.fileOf(a), &st)); err != nil {
		return fmt.Errorf("find the file mapped at %v: %w", a.Span, err)
	}
	deleted := isDeleted(path, &st)
	switch {
	case st.Mode&unix.S_IFMT != unix.S_IFREG || path[0] != '/':
		return s.refuse(a, path)
	case a.Shared && deleted && a.Flag("sh"):
		return s.refuse(a, "shared memory ("+path+")")
	case a.Anonymous+a.Swap > 0:
		// The program has written to a private mapping. Patching a copy of the
		// file would cost every child those pages, so the seed takes them all.
		size := span.RoundUp(uint64(st.Size))
		s.addOwn(span.Span{Start: a.Start, End: a.Start + min(a.Len(), size-min(size, a.Offset))}, true)
		return nil
	}

	id := inode{st.Dev, st.Ino}
	if _, ok := s.files[id]; !ok {
		s.files[id] = len(s.out.MappedFiles)
		s.frozen.files = append(s.frozen.files, heldFile{path: path, stat: st})
		if deleted {
			path = ""
		}
		s.out.MappedFiles = append(s.out.MappedFiles, descriptor.MappedFile{Path: path, Size: uint64(st.Size)})
	}
	m.File, m.Offset = s.files[id], a.Offset
	if a.Flag("sh") { // Shared, through a descriptor that could write.
		m.Kind = descriptor.SharedFile
		return nil
	}

	m.Kind, m.SeesWrites = descriptor.CleanFile, a.Shared
	s.frozen.fileMappings = append(s.frozen.fileMappings, *m)
	if held := &s.frozen.files[m.File]; held.file == nil {
		held.file, err = os.Open(s.fileOf(a))
	}
	return err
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
