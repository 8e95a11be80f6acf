package capture

import (
	"context"
	"fmt"
	"os"
	"path"
	"runtime"
	"sort"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
)

const maxWrittenBytes = 4 << 30

// copies is the contents of written files that a prepare has put into the store.
type copies struct {
	used    uint64 // of the room above ContentsBase
	ahead   *ahead
	byInode map[inode]*descriptor.Written
}

// copier copies files into the store, several at a time.
type copier struct {
	*job
	ctx     context.Context
	workers errgroup.Group
	bytes   atomic.Uint64
	early   map[inode]*earlyCopy
}

func (j *job) newCopier(ctx context.Context) *copier {
	c := &copier{job: j, ctx: ctx, early: j.copies.ahead.unchanged()}
	c.workers.SetLimit(runtime.GOMAXPROCS(0))
	return c
}

func (c *copier) wait() error { return c.workers.Wait() }

// add fills in where a file's contents lie, by the time that wait returns.
func (c *copier) add(f *walked) error {
	if f.Type() != unix.S_IFREG || f.stat.Size == 0 {
		return nil
	}
	if e := c.early[f.inode()]; e != nil && sameVersion(&e.stat, &f.stat) {
		f.Offset, f.Size, f.Data = e.Offset, e.Size, e.Data
		return c.count(f.Written)
	}
	if err := c.place(f); err != nil {
		return err
	}
	if theirs := c.placeholderFor(f); theirs != nil {
		c.frozen.unfilled.add(f.Written, theirs, c.parent.Seed.Memory)
		return c.count(f.Written)
	}
	file, _, err := openRegular(int(f.dir.Fd()), path.Base(f.Path), inPlace)
	if err != nil {
		return err
	}
	c.workers.Go(func() error {
		defer file.Close()
		return c.copy(f.Written, file)
	})
	return nil
}

func (j *job) placeholderFor(f *walked) *descriptor.Written {
	if j.parent.Unfilled == nil {
		return nil
	}
	return j.parent.Unfilled(&f.stat)
}

// place finds room in the store.
func (c *copier) place(f *walked) error {
	f.Offset, f.Size = descriptor.ContentsBase+c.copies.used, uint64(f.stat.Size)
	if f.Size > descriptor.MaxContents-c.copies.used {
		return tooLarge(f.Path)
	}
	c.copies.used += f.Pages().Len()
	return nil
}

func (c *copier) count(w *descriptor.Written) error {
	if c.bytes.Add(w.Data.Len()) > maxWrittenBytes {
		return tooLarge(w.Path)
	}
	return nil
}

func tooLarge(path string) error {
	return fmt.Errorf("with %s they hold more than %d GiB; put them into the image, or on a volume", path, maxWrittenBytes>>30)
}

func (c *copier) copy(w *descriptor.Written, file *os.File) (err error) {
	const tooSmallForHoles = 4 * span.PageSize
	data := span.Set{w.Pages().At(0)}
	if w.Size > tooSmallForHoles {
		if data, err = dataIn(file, data[0]); err != nil {
			return err
		}
	}
	for _, run := range data {
		w.Data.Add(run.At(w.Offset + run.Start))
	}
	if err := c.count(w); err != nil {
		return err
	}

	// Those who fill the same pages share the work.
	fill := func() error { return c.pages.Fill(c.ctx, w.Data, contents{file, w.Offset}) }
	if w.Data.Len() <= store.BatchSize {
		return fill()
	}
	var both errgroup.Group // One reads while the other writes.
	both.Go(fill)
	both.Go(fill)
	return both.Wait()
}

// finishWritten frees the copies that were made in vain, and finds the mapped
// files among the others. Their pages then come from the copy, whatever the
// parent does to its file.
func (j *job) finishWritten() error {
	d := j.frozen.Descriptor
	mapped := make(map[string]*descriptor.Written)
	for i := range j.frozen.files {
		held := &j.frozen.files[i]
		if w := j.copies.byInode[inode{held.stat.Dev, held.stat.Ino}]; w != nil && w.Size == d.MappedFiles[i].Size {
			held.copy, held.pages = w.Pages(), j.pages
			mapped[d.MappedFiles[i].Path] = w
		}
	}
	for i := range d.Written {
		w := &d.Written[i]
		if first := mapped[w.Path]; first != nil && w.Type() == unix.S_IFREG {
			w.Mapped = first.Path == w.Path || first.Path == w.Target
		}
	}
	return j.pages.Drop(d.Contents().Missing(span.Span{End: j.copies.used}.At(descriptor.ContentsBase)))
}

// unfilled is the files that a parent which is a child has never opened. They stay
// in its own seed until somebody does.
type unfilled struct {
	from  engine.Layer
	files []descriptor.Extent // in order
}

func (u *unfilled) add(ours, theirs *descriptor.Written, memory *engine.Memory) {
	for _, run := range theirs.Data {
		ours.Data.Add(run.At(ours.Offset + run.Start - theirs.Offset))
	}
	u.from, u.files = memory.Layer(0), append(u.files, descriptor.Extent{Span: ours.Pages(), Offset: theirs.Offset})
}

// readSome reads as much of the start of run as lies in one such file, if any.
func (u *unfilled) readSome(ctx context.Context, run span.Span, buf []byte) (uint64, error) {
	i := sort.Search(len(u.files), func(i int) bool { return u.files[i].End > run.Start })
	if i == len(u.files) || !u.files[i].Has(run.Start) {
		return 0, nil
	}
	part := u.files[i].Part(run)
	return part.Len(), u.from.ReadPages(ctx, span.Set{part.At(part.Offset)}, buf[:part.Len()])
}
