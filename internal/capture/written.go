package capture

import (
	"cmp"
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

const maxWrittenFiles = 50_000

// fileWalk lists what a parent has written: its writable layer and its tmpfs
// mounts. Volumes are a child's own.
type fileWalk struct {
	*job
	// visit is called for each file but a symbolic link, by its first path.
	visit func(*walked) error

	written []*descriptor.Written
	ids     idMaps
	mounts  map[string]bool
	links   map[inode]*descriptor.Written // the first path of each regular file
	// upper is the writable layer, while that is being walked.
	upper *os.File
}

// walked is a file that a walk has come to.
type walked struct {
	*descriptor.Written
	dir  *os.File
	stat unix.Stat_t
}

// describeWritten copies what the parent has written.
func (j *job) describeWritten(ctx context.Context, p *process) error {
	copier := j.newCopier(ctx)
	w := &fileWalk{job: j}
	w.visit = func(f *walked) (err error) {
		if f.Attributes, err = readAttributes(f, w.ids); err != nil {
			return err
		}
		return copier.add(f)
	}
	err := w.run(p.dir)
	if err := cmp.Or(copier.wait(), err); err != nil {
		return fmt.Errorf("copy the files that it wrote: %w", err)
	}
	d := j.frozen.Descriptor
	d.Written, j.copies.byInode = nil, w.links
	for _, out := range w.written {
		d.Written = append(d.Written, *out)
	}
	return nil
}

func (w *fileWalk) run(dir procfs.Dir) error {
	mounts, err := dir.Mounts()
	if err != nil {
		return err
	}
	if w.ids, err = readIDMaps(dir); err != nil {
		return err
	}
	root, err := os.Open(dir.Path("root"))
	if err != nil {
		return err
	}
	defer root.Close()

	w.mounts, w.links = make(map[string]bool), make(map[inode]*descriptor.Written)
	for _, m := range mounts {
		w.mounts[m.Point] = true
	}
	for _, m := range mounts {
		switch {
		case m.ReadOnly:
		case m.Point == "/" && m.Upper != "":
			err = w.walkLayer(root, m)
		case m.Type == "tmpfs" && slices.Contains(w.parent.Tmpfs, m.Point):
			err = w.walkMount(root, m)
		}
		if err != nil {
			return err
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
	d := w.frozen.Descriptor
	d.Overlays = []string{id}
	if w.parent.Seed != nil {
		d.Overlays = append(d.Overlays, w.parent.Seed.Overlays...)
	}
	w.upper = upper
	defer func() { w.upper = nil }()
	return w.walk("/", upper, root)
}

func (w *fileWalk) walkMount(root *os.File, m procfs.Mount) error {
	top, err := openIn(int(root.Fd()), m.Point, unix.O_DIRECTORY, unix.RESOLVE_IN_ROOT|unix.RESOLVE_NO_SYMLINKS)
	if errors.Is(err, unix.ENOENT) { // A later mount hides it.
		return nil
	}
	if err != nil {
		return err
	}
	defer top.Close()
	var st unix.Stat_t
	if err := unix.Fstat(int(top.Fd()), &st); err != nil {
		return err
	}
	if m.Point != "/" && (st.Mode&^unix.S_IFMT != m.Mode || st.Uid != m.UID || st.Gid != m.GID) {
		out := &descriptor.Written{Path: m.Point, Mode: st.Mode, Modified: st.Mtim.Nano(), Top: true}
		out.UID, out.GID = w.ids.ownerOf(&st)
		w.written = append(w.written, out)
	}
	return w.walk(m.Point, nil, top)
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

// openRegular opens a file that has been seen to be a regular one. By now the
// container may have put a device in its place, which only the daemon could open.
func openRegular(dir int, name string, resolve uint64) (_ *os.File, st unix.Stat_t, _ error) {
	fd, err := unix.Openat2(dir, name, &unix.OpenHow{Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: resolve})
	if err != nil {
		return nil, st, &os.PathError{Op: "open", Path: name, Err: err}
	}
	defer unix.Close(fd)
	if unix.Fstat(fd, &st) != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil, st, fmt.Errorf("%s was replaced during the prepare; try again", name)
	}
	f, err := openIn(unix.AT_FDCWD, procfs.Self.FD(fd), unix.O_RDONLY, 0)
	return f, st, err
}

const inPlace = unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_NO_XDEV

// walk adds the entries of dir that its upper layer names, or all of them if
// upper is nil.
func (w *fileWalk) walk(at string, upper, dir *os.File) error {
	listed := upper
	if listed == nil {
		listed = dir
	}
	names, err := listed.Readdirnames(maxWrittenFiles + 1)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	slices.Sort(names)
	for _, name := range names {
		switch entry := path.Join(at, name); {
		case w.mounts[entry]:
		case len(w.written) >= maxWrittenFiles || len(names) > maxWrittenFiles:
			return fmt.Errorf("there are more than %d; put them into the image, or on a volume", maxWrittenFiles)
		case len(entry) >= unix.PathMax: // A child could not open it.
			return fmt.Errorf("the path %.100s... has more than %d bytes; remove it", entry, unix.PathMax-1)
		default:
			if err := w.add(entry, upper, dir); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *fileWalk) add(entry string, upper, dir *os.File) error {
	name, out := path.Base(entry), &descriptor.Written{Path: entry}
	f := &walked{Written: out, dir: dir}
	if err := unix.Fstatat(int(dir.Fd()), name, &f.stat, unix.AT_SYMLINK_NOFOLLOW); errors.Is(err, unix.ENOENT) { // A whiteout.
		w.written = append(w.written, out)
		return nil
	} else if err != nil {
		return &os.PathError{Op: "stat", Path: entry, Err: err}
	}
	out.Mode, out.Modified = f.stat.Mode, f.stat.Mtim.Nano()
	out.UID, out.GID = w.ids.ownerOf(&f.stat)
	switch out.Type() {
	case unix.S_IFDIR:
		if err := w.visit(f); err != nil {
			return err
		}
		return w.addDirectory(out, upper, dir)
	case unix.S_IFLNK:
		target := make([]byte, unix.PathMax)
		n, err := unix.Readlinkat(int(dir.Fd()), name, target)
		out.Target, w.written = string(target[:max(n, 0)]), append(w.written, out)
		return err
	case unix.S_IFREG:
		if first := w.links[f.inode()]; first != nil {
			out.Target, w.written = first.Path, append(w.written, out)
			return nil
		}
		w.links[f.inode()] = out
	case unix.S_IFIFO:
	default: // A socket's file comes with the socket, and devices with the bundle.
		return nil
	}
	w.written = append(w.written, out)
	return w.visit(f)
}

func (f *walked) inode() inode { return inode{f.stat.Dev, f.stat.Ino} }

func (w *fileWalk) addDirectory(out *descriptor.Written, upperParent, parent *os.File) error {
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
	w.written = append(w.written, out)
	count := len(w.written)
	if err := w.walk(out.Path, upper, dir); err != nil {
		return err
	}
	// One that only leads to a mount point is the runtime's work, if it looks so.
	plain := out.Mode == unix.S_IFDIR|0o755 && out.UID == 0 && out.GID == 0 && !out.Opaque
	leads := func(point string) bool { return strings.HasPrefix(point, out.Path+"/") }
	if len(w.written) == count && plain && slices.ContainsFunc(slices.Collect(maps.Keys(w.mounts)), leads) {
		w.written = w.written[:count-1]
	}
	return nil
}

// hidesImage reports whether a directory of an upper layer was made in place of
// the image's, or was renamed there.
func hidesImage(upper *os.File) bool {
	names := attributeBuffers.Get().(*attributeBuffer)
	defer attributeBuffers.Put(names)
	n, _ := unix.Flistxattr(int(upper.Fd()), names[:])
	list := string(names[:max(n, 0)])
	return strings.Contains(list, ".overlay.opaque\x00") || strings.Contains(list, ".overlay.redirect\x00")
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
