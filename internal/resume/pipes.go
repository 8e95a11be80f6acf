package resume

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

func (t *table) planPipes(ownFIFOs map[string]bool) {
	for i, files := range t.filesOf(descriptor.PipeEnd, len(t.d.Pipes)) {
		switch pipe := &t.d.Pipes[i]; {
		case len(files) == 0:
		case pipe.Path == "":
			t.planPipe(pipe, files)
		default:
			t.planFIFO(pipe, files, ownFIFOs[pipe.Path])
		}
	}
}

func (t *table) planPipe(pipe *descriptor.Pipe, files []int) {
	fresh := t.p.Words(0, 0)
	t.p.Call("make a pipe", unix.SYS_PIPE2, fresh, unix.O_NONBLOCK)
	ends := [2]int{t.hold(stub.Var(fresh), 0), t.hold(stub.Var(fresh+4), 1)}
	t.p.Call("size a pipe", unix.SYS_FCNTL, ends[1], unix.F_SETPIPE_SZ, pipe.Capacity)
	t.refill(ends[1], pipe, files)

	// The program may have opened it again, through /proc.
	var taken [2]bool
	var reopened []int
	for _, file := range files {
		if access := t.d.Files[file].Flags & unix.O_ACCMODE; access >= len(ends) || taken[access] {
			reopened = append(reopened, file)
		} else {
			taken[access] = true
			t.finish(file, ends[access])
		}
	}
	for _, file := range reopened {
		t.finish(file, t.hold(reopen(t.p, "a pipe", ends[0], t.d.Files[file].Flags&unix.O_ACCMODE), 1))
	}
	t.setAccess(ends[0], pipe.Access)
}

func (t *table) refill(fd int, pipe *descriptor.Pipe, files []int) {
	if len(pipe.Buffered) > 1 || slices.ContainsFunc(files, func(file int) bool { return t.d.Files[file].Flags&unix.O_DIRECT != 0 }) {
		t.setFlags(fd, unix.O_DIRECT|unix.O_NONBLOCK)
	}
	for _, chunk := range pipe.Buffered {
		t.p.Call("refill a pipe", unix.SYS_WRITE, fd, chunk, len(chunk)).Want(uint64(len(chunk)))
	}
}

// planFIFO opens a FIFO, which it leaves as it is unless it is the child's own.
// A reader that comes while there is no writer sees no end until one has come and gone.
func (t *table) planFIFO(pipe *descriptor.Pipe, files []int, own bool) {
	opened := func(access int) *stub.Step { return open(t.p, pipe.Path, access|unix.O_NONBLOCK, 0) }
	// Without a reader it can't be opened for writing. Somebody else may be that.
	reader := opened(unix.O_RDONLY).Tolerate(unix.EACCES)
	reader.Then(func() { t.hold(reader.Result(), 0) })
	if own {
		t.p.Call("size the FIFO "+pipe.Path, unix.SYS_FCNTL, t.spare[0], unix.F_SETPIPE_SZ, pipe.Capacity)
	}
	if own && len(pipe.Buffered) > 0 {
		t.refill(t.hold(opened(unix.O_WRONLY).Result(), 1), pipe, files)
		t.p.Call("close a descriptor", unix.SYS_DUP3, t.spare[0], t.spare[1], 0)
	}
	for _, access := range []int{unix.O_RDONLY, unix.O_WRONLY, unix.O_RDWR} {
		for _, file := range files {
			if t.d.Files[file].Flags&unix.O_ACCMODE == access {
				t.finish(file, t.hold(opened(access).Result(), 1))
			}
		}
	}
	if own && pipe.HungUp {
		closeFD(t.p, opened(unix.O_WRONLY).Result())
	}
}

// findOwnFIFOs returns those that the child has been given by its parent.
func findOwnFIFOs(r Request) (map[string]bool, error) {
	d := r.Descriptor
	if !slices.ContainsFunc(d.Pipes, func(p descriptor.Pipe) bool { return p.Path != "" }) {
		return nil, nil
	}
	files, err := findOwnFiles(r)
	if err != nil {
		return nil, err
	}
	own := make(map[string]bool)
	for _, w := range d.Written {
		if w.Type() == unix.S_IFIFO {
			own[w.Path] = files.has(w.Path)
		}
	}
	for _, p := range d.Pipes {
		if p.Path != "" && len(p.Buffered) > 0 && !own[p.Path] {
			return nil, fmt.Errorf("the parent had unread data in the FIFO %s; give the child its own overlay or tmpfs there", p.Path)
		}
	}
	return own, nil
}
