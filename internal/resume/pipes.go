package resume

import (
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/stub"
)

func (t *table) planPipes() {
	d := t.d
	files := t.filesOf(descriptor.PipeEnd, len(d.Pipes))
	for i, pipe := range d.Pipes {
		if len(files[i]) == 0 {
			continue
		}
		fresh := t.p.Words(0, 0)
		t.p.Call("make a pipe", unix.SYS_PIPE2, fresh, unix.O_NONBLOCK)
		ends := [2]int{t.hold(stub.Var(fresh), 0), t.hold(stub.Var(fresh+4), 1)}
		t.p.Call("size a pipe", unix.SYS_FCNTL, ends[1], unix.F_SETPIPE_SZ, pipe.Capacity)
		if n := len(pipe.Buffered); n > 0 {
			t.p.Call("refill a pipe", unix.SYS_WRITE, ends[1], pipe.Buffered, n).Want(uint64(n))
		}
		for _, file := range files[i] {
			flags := d.Files[file].Flags
			end := ends[flags&unix.O_WRONLY]
			t.setFlags(end, flags)
			t.assign(file, end)
		}
	}
}
