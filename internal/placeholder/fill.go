package placeholder

import (
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

// batchSize is how much is copied at once, while more is on its way.
const batchSize = 4 << 20

// fill gives the file its contents.
func (p *placeholder) fill() error {
	s := p.set
	select {
	case s.fillers <- struct{}{}:
		defer func() { <-s.fillers }()
	case <-s.ctx.Done():
		return s.ctx.Err()
	}

	defer s.memory.Store().Pin(p.written.Data)()
	group, ctx := errgroup.WithContext(s.ctx)
	group.Go(func() error { return s.memory.FillAll(ctx, p.written.Data) })
	group.Go(func() error {
		// The pages of a tmpfs are charged to whoever touches them first, so the
		// filler is a process that counts as the child's.
		filler, err := stub.Spawn(stub.DefaultBase, [3]*os.File{}, syscall.SysProcAttr{})
		if err != nil {
			return err
		}
		defer filler.Discard()
		if err := host.ShareMemoryCgroup(filler.Pid, s.pid); err != nil {
			return err
		}
		for _, batch := range p.written.Data.Batches(batchSize) {
			if err := s.memory.Fill(ctx, batch...); err != nil {
				return err
			}
			if _, err := filler.Run(ctx, p.planCopy(filler.Program(), batch)); err != nil {
				return err
			}
		}
		return nil
	})
	if err := group.Wait(); err != nil {
		return fmt.Errorf("the file %s could not be fetched: %w", p.written.Path, err)
	}
	return nil
}

// planCopy copies through a mapping whose pages a read has faulted in. On a
// tmpfs they are writable then, and unlike write(2) this leaves the file's times
// alone, and tells no watcher of a change.
func (p *placeholder) planCopy(program *stub.Program, pages span.Set) *stub.Program {
	w := p.written
	file, store := program.Pass(p.file), program.Pass(p.set.memory.Store().File())
	for _, run := range pages {
		size := min(run.End, w.Offset+w.Size) - run.Start
		mapping := program.Call("map it", unix.SYS_MMAP, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED, file, run.Start-w.Offset).Result()
		program.Call("make room for it (is its tmpfs full?)", unix.SYS_MADVISE, mapping, size, unix.MADV_POPULATE_READ)
		program.Call("copy it", unix.SYS_PREAD64, store, mapping, size, run.Start).Want(size)
		program.Call("unmap it", unix.SYS_MUNMAP, mapping, size)
	}
	program.Call("close it", unix.SYS_CLOSE, file)
	program.Call("close the store", unix.SYS_CLOSE, store)
	return program
}
