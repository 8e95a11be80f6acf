package resume

import (
	"context"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stub"
)

// heirlooms are what several processes have in common. The first stub makes
// them before it forks, on numbers that no process uses, and each process moves
// its share into place.
type heirlooms struct {
	files    map[int]int // by their indexes into Files
	nameless []int
	spare    [2]int
	// numbers holds those of the files and of the nameless ones.
	numbers span.Set
	// highest is above every descriptor that a stub needs.
	highest int
}

// unit names what must be made in one go with an open file.
type unit struct {
	kind  descriptor.FileKind
	index int
}

func unitOf(d *descriptor.Descriptor, file int) unit {
	switch f := &d.Files[file]; f.Kind {
	case descriptor.SocketFile:
		return unit{f.Kind, d.SocketUnit(f.Index)}
	case descriptor.PipeEnd:
		return unit{f.Kind, f.Index}
	default:
		return unit{f.Kind, file}
	}
}

// needsTree reports whether a file can't be made before the processes are.
// Each of its holders then makes its own.
func needsTree(f *descriptor.File) bool {
	return f.Kind == descriptor.Stdio || f.Kind == descriptor.Pidfd && f.Index != 0 ||
		f.Kind == descriptor.Named && (strings.HasPrefix(f.Path, "/proc/") || f.Path == "/dev/tty")
}

// comesFirst reports whether a file is an heirloom even if one process has it:
// it is needed for the tree, or for an address space.
func comesFirst(f *descriptor.File) bool {
	return f.Kind == descriptor.NamelessFile || f.Kind == descriptor.Master || f.Kind == descriptor.Slave || f.Kind == descriptor.RingFile
}

func findHeirlooms(d *descriptor.Descriptor) *heirlooms {
	const several = -1
	var used span.Set
	owners := make(map[unit]int)
	for i := range d.Processes {
		for _, fd := range d.Processes[i].FDs {
			used.Add(number(fd.Number))
			u := unitOf(d, fd.File)
			if owner, owned := owners[u]; owned && owner != i {
				owners[u] = several
			} else {
				owners[u] = i
			}
		}
	}

	h := &heirlooms{files: make(map[int]int)}
	free := &freeNumbers{used: used, last: stub.ControlFD}
	keep := func() int {
		n := free.next()
		h.numbers.Add(number(n))
		return n
	}
	for range d.Nameless {
		h.nameless = append(h.nameless, keep())
	}
	for i := range d.Files {
		if f := &d.Files[i]; comesFirst(f) || owners[unitOf(d, i)] == several && !needsTree(f) {
			h.files[i] = keep()
		}
	}
	h.spare = [2]int{free.next(), free.next()}

	// The stub parks six descriptors, and has a few more for a moment.
	for range 16 {
		h.highest = free.next()
	}
	if len(used) > 0 {
		h.highest = max(h.highest, int(used[len(used)-1].End))
	}
	return h
}

// needsRoom reports whether the stubs must raise their limit of descriptors
// while they work.
func (h *heirlooms) needsRoom(found *findings) bool {
	return uint64(h.highest) > found.limits[unix.RLIMIT_NOFILE].Cur
}

// makeHeirlooms gives the first stub all that the others must inherit.
func makeHeirlooms(ctx context.Context, r Request, found *findings, h *heirlooms) error {
	d, p := r.Descriptor, r.Stub.Program()
	planClocks(p, found.clockOffsets)
	if limit := found.limits[unix.RLIMIT_NOFILE].Max; h.needsRoom(found) {
		p.Call("make room for descriptors", unix.SYS_SETRLIMIT, unix.RLIMIT_NOFILE, p.Words(limit, limit))
	}

	if len(h.numbers) > 0 {
		if err := r.Memory.FillAll(ctx, d.NamelessContents()); err != nil {
			return fmt.Errorf("fetch the parent's shared memory: %w", err)
		}
		t := &table{p: p, d: d, numbers: make([][]descriptor.FD, len(d.Files)), spare: h.spare}
		for file, n := range h.files {
			t.numbers[file] = []descriptor.FD{{Number: n}}
		}
		asBundle(p, r.Policy, found.stubCaps, func() {
			// The store may have come on any number, a spare one too.
			store := t.spare[1]
			p.Call("move a descriptor"+tooHigh, unix.SYS_DUP2, p.Pass(r.Memory.Store().File()), store)
			closeAllBut(p, span.Set{number(store)}, stub.ControlFD+1)
			p.Call("fill a spare descriptor", unix.SYS_DUP3, store, t.spare[0], 0)
			t.planNameless(h.nameless, store)
			t.planTerminals(found.terminals.taken)
			t.planAll(found)
		})
		h.closeStrays(p)
	}
	if p.Empty() {
		return nil
	}
	if _, err := r.Stub.Run(ctx, p); err != nil {
		return err
	}
	return fillRings(r.Stub, d, h)
}

// closeStrays closes all but stdio, the control socket and the heirlooms.
func (h *heirlooms) closeStrays(p *stub.Program) {
	closeAllBut(p, h.numbers, stub.ControlFD+1)
}
