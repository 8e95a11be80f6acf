package capture

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

// Written files are copied while the parent is stopped, and again into each
// child before it runs.
const (
	maxWrittenFiles = 50_000
	maxWrittenBytes = 4 << 30
)

// fileWalk gathers what a parent has written.
type fileWalk struct {
	*job
	ctx    context.Context
	out    *descriptor.Descriptor
	ids    idMaps
	mounts map[string]bool
	links  map[inode]string // the first path of each file that has several
	copied uint64
	next   uint64 // where the next contents go
}

// describeWritten copies the parent's writable layer and its tmpfs mounts.
// Volumes are a child's own.
func (j *job) describeWritten(ctx context.Context, p *process) error {
	mounts, err := p.dir.Mounts()
	if err != nil {
		return err
	}
	w := &fileWalk{job: j, ctx: ctx, out: j.frozen.Descriptor, mounts: make(map[string]bool), links: make(map[inode]string), next: descriptor.ContentsBase}
	if w.ids, err = readIDMaps(p.dir); err != nil {
		return err
	}
	root, err := os.Open(p.dir.Path("root"))
	if err != nil {
		return err
	}
	defer root.Close()

	for _, m := range mounts {
		w.mounts[m.Point] = true
	}
	for _, m := range mounts {
		switch {
		case m.ReadOnly:
		case m.Point == "/" && m.Upper != "":
			err = w.walkLayer(root, m)
		case m.Type == "tmpfs" && slices.Contains(j.parent.Tmpfs, m.Point):
			err = w.walkMount(root, m.Point)
		}
		if err != nil {
			return fmt.Errorf("copy the files that it wrote: %w", err)
		}
	}
	return nil
}

func (w *fileWalk) walkLayer(root *os.File, m procfs.Mount) error {
	from, name := unix.AT_FDCWD, m.Upper
	if w.parent.Upper != nil {
		from, name = int(w.parent.Upper.Fd()), "."
	}
	upper, err := openIn(from, name, unix.O_DIRECTORY, unix.RESOLVE_NO_MAGICLINKS)
	if err != nil {
		return fmt.Errorf("the daemon can't reach the writable layer: %w", err)
	}
	defer upper.Close()
	id, err := w.dir.RootID()
	if err != nil {
		return err
	}
	w.out.Overlays = []string{id}
	if w.parent.Seed != nil {
		w.out.Overlays = append(w.out.Overlays, w.parent.Seed.Overlays...)
	}
	return w.walk("/", upper, root)
}

func (w *fileWalk) walkMount(root *os.File, point string) error {
	top, err := openIn(int(root.Fd()), point, unix.O_DIRECTORY, unix.RESOLVE_IN_ROOT|unix.RESOLVE_NO_SYMLINKS)
	if errors.Is(err, unix.ENOENT) { // A later mount hides it.
		return nil
	}
	if err != nil {
		return err
	}
	defer top.Close()
	return w.walk(point, nil, top)
}

// openIn opens for reading, and changes no access time.
func openIn(dir int, name string, flags int, resolve uint64) (*os.File, error) {
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC | unix.O_NOATIME | unix.O_NONBLOCK), Resolve: resolve}
	fd, err := unix.Openat2(dir, name, &how)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: name, Err: err}
	}
	return os.NewFile(uintptr(fd), name), nil
}

const inPlace = unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_NO_XDEV

// walk adds the entries of dir that its upper layer names, or all of them if
// upper is nil.
func (w *fileWalk) walk(at string, upper, dir *os.File) error {
	listed := upper
	if listed == nil {
		listed = dir
	}
	names, err := listed.Readdirnames(0)
	if err != nil {
		return err
	}
	slices.Sort(names)
	for _, name := range names {
		if len(w.out.Written) == maxWrittenFiles {
			return fmt.Errorf("there are more than %d; put them into the image, or on a volume", maxWrittenFiles)
		}
		if entry := path.Join(at, name); !w.mounts[entry] {
			if err := w.add(entry, upper, dir); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *fileWalk) add(entry string, upper, dir *os.File) (err error) {
	name := path.Base(entry)
	var st unix.Stat_t
	if err := unix.Fstatat(int(dir.Fd()), name, &st, unix.AT_SYMLINK_NOFOLLOW); errors.Is(err, unix.ENOENT) { // A whiteout.
		w.out.Written = append(w.out.Written, descriptor.Written{Path: entry})
		return nil
	} else if err != nil {
		return &os.PathError{Op: "stat", Path: entry, Err: err}
	}
	out := descriptor.Written{Path: entry, Mode: st.Mode, Modified: st.Mtim.Nano()}
	out.UID, out.GID = w.ids.ownerOf(&st)
	switch out.Type() {
	case unix.S_IFDIR:
		return w.addDirectory(out, upper, dir)
	case unix.S_IFLNK:
		target := make([]byte, unix.PathMax)
		n, linkErr := unix.Readlinkat(int(dir.Fd()), name, target)
		out.Target, err = string(target[:max(n, 0)]), linkErr
	case unix.S_IFREG:
		if out.Target = w.links[inode{st.Dev, st.Ino}]; out.Target == "" {
			w.links[inode{st.Dev, st.Ino}] = entry
			err = w.addContents(&out, dir, uint64(st.Size))
		}
	case unix.S_IFIFO:
	default: // A socket's file comes with the socket, and devices with the bundle.
		return nil
	}
	w.out.Written = append(w.out.Written, out)
	return err
}

func (w *fileWalk) addDirectory(out descriptor.Written, upperParent, parent *os.File) error {
	name := path.Base(out.Path)
	dir, err := openIn(int(parent.Fd()), name, unix.O_DIRECTORY, inPlace)
	if err != nil {
		return err
	}
	defer dir.Close()

	var upper *os.File
	if upperParent != nil {
		if upper, err = openIn(int(upperParent.Fd()), name, unix.O_DIRECTORY, inPlace); err != nil {
			return err
		}
		defer upper.Close()
		if out.Opaque = hidesImage(upper); out.Opaque {
			upper = nil
		}
	}
	w.out.Written = append(w.out.Written, out)
	count := len(w.out.Written)
	if err := w.walk(out.Path, upper, dir); err != nil {
		return err
	}
	// One that only leads to a mount point is the runtime's work.
	leads := func(point string) bool { return strings.HasPrefix(point, out.Path+"/") }
	if len(w.out.Written) == count && !out.Opaque && slices.ContainsFunc(slices.Collect(maps.Keys(w.mounts)), leads) {
		w.out.Written = w.out.Written[:count-1]
	}
	return nil
}

// hidesImage reports whether a directory of an upper layer was made in place of
// the image's, or was renamed there.
func hidesImage(upper *os.File) bool {
	names := make([]byte, 1024)
	n, _ := unix.Flistxattr(int(upper.Fd()), names)
	list := string(names[:max(n, 0)])
	return strings.Contains(list, ".overlay.opaque\x00") || strings.Contains(list, ".overlay.redirect\x00")
}

func (w *fileWalk) addContents(out *descriptor.Written, dir *os.File, size uint64) error {
	if size == 0 {
		return nil
	}
	f, err := openIn(int(dir.Fd()), path.Base(out.Path), unix.O_RDONLY, inPlace)
	if err != nil {
		return err
	}
	defer f.Close()
	data, err := dataIn(f, span.Span{End: span.RoundUp(size)})
	if err != nil {
		return err
	}

	out.Offset, out.Size = w.next, size
	w.next, w.copied = out.Pages().End, w.copied+data.Len()
	if w.copied > maxWrittenBytes || size > descriptor.MaxContents || w.next-descriptor.ContentsBase > descriptor.MaxContents {
		return fmt.Errorf("with %s they hold more than %d GiB; put them into the image, or on a volume", out.Path, maxWrittenBytes>>30)
	}
	for _, run := range data {
		out.Data.Add(run.At(out.Offset + run.Start))
	}
	return w.pages.Fill(w.ctx, out.Data, contents{f, out.Offset})
}

// dataIn returns the pages of a file, within bounds, that are no holes.
func dataIn(f *os.File, bounds span.Span) (data span.Set, _ error) {
	for at := bounds.Start; at < bounds.End; {
		start, err := f.Seek(int64(at), unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			break
		}
		end, holeErr := f.Seek(start, unix.SEEK_HOLE)
		if err := errors.Join(err, holeErr); err != nil {
			return nil, err
		}
		at = span.RoundUp(uint64(end))
		data.Add(span.Span{Start: span.Page(uint64(start)).Start, End: at}.Clip(bounds))
	}
	return data, nil
}

// contents is the source of a file whose first page lies at base.
type contents struct {
	file *os.File
	base uint64
}

func (c contents) ReadPages(_ context.Context, pages span.Set, buf []byte) error {
	return store.Each(pages, buf, func(b []byte, at int64) (int, error) { return readPadded(c.file, b, at-int64(c.base)) })
}

// readPadded reads a file, with zeros past its end.
func readPadded(f *os.File, b []byte, offset int64) (int, error) {
	n, err := f.ReadAt(b, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return n, err
	}
	clear(b[n:])
	return len(b), nil
}
