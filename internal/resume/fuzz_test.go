package resume

import (
	"encoding/binary"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/lineage"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/store"
	"github.com/runm-project/runm/internal/stub"
	"github.com/runm-project/runm/internal/testbed/cost"
)

// everything returns a descriptor with some of each kind of state.
func everything() *descriptor.Descriptor {
	page := func(n uint64) span.Span { return span.Page(n * span.PageSize) }
	name := func(path string) []byte { return []byte("\x01\x00" + path) }
	d := &descriptor.Descriptor{
		Layers:      make([]descriptor.LayerID, 2),
		Extents:     []descriptor.Extent{{Span: page(100), Offset: page(100).Start}, {Span: page(102), Layer: 1}},
		MappedFiles: []descriptor.MappedFile{{Path: "/bin/sh", Size: 5000}},
		Pipes:       []descriptor.Pipe{{Capacity: 4096, Buffered: [][]byte{{1}}}, {Path: "/tmp/fifo", Capacity: 4096}},
		Sockets: []descriptor.Socket{
			{Domain: unix.AF_INET6, Type: unix.SOCK_DGRAM, Protocol: unix.IPPROTO_UDP, Local: slices.Repeat([]byte{32}, unix.SizeofSockaddrInet6), Groups: make([]descriptor.Group, 1)},
			{Domain: unix.AF_UNIX, Type: unix.SOCK_STREAM, State: descriptor.Paired, Peer: 2, Unread: make([]descriptor.Message, 1)},
			{Domain: unix.AF_UNIX, Type: unix.SOCK_STREAM, State: descriptor.Paired, Peer: 1},
			{Domain: unix.AF_UNIX, Type: unix.SOCK_DGRAM, Local: name("/tmp/a"), Unread: []descriptor.Message{{From: new(4)}}},
			{Domain: unix.AF_UNIX, Type: unix.SOCK_DGRAM, State: descriptor.Linked, Peer: 3, Local: name("b"), Dir: "/tmp"},
		},
		Nameless: []descriptor.Nameless{{Offset: descriptor.NamelessBase, Size: 1, Data: span.Set{span.Page(descriptor.NamelessBase)}}},
		IPC: descriptor.IPC{
			Segments:    []descriptor.Segment{{Offset: descriptor.SegmentsBase, Size: 1, Data: span.Set{span.Page(descriptor.SegmentsBase)}}},
			Semaphores:  []descriptor.SemaphoreSet{{Values: []uint16{1}}},
			Queues:      []descriptor.Queue{{Messages: make([]descriptor.IPCMessage, 1)}},
			POSIXQueues: []descriptor.POSIXQueue{{Messages: make([]descriptor.IPCMessage, 1)}},
		},
		Terminals: []descriptor.Terminal{{Number: 1}},
		Console:   new(descriptor.Console),
		Written: []descriptor.Written{
			{Path: "/tmp/d", Mode: unix.S_IFDIR, Attributes: []descriptor.Attribute{{Name: "user.a"}}},
			{Path: "/tmp/d/f", Mode: unix.S_IFREG, Offset: descriptor.ContentsBase, Size: 1, Data: span.Set{span.Page(descriptor.ContentsBase)}},
			{Path: "/tmp/twin", Mode: unix.S_IFREG, Target: "/tmp/d/f", Mapped: true},
		},
		Zombies: []descriptor.Zombie{{Place: descriptor.Place{Kin: lineage.Kin{ID: 9, Parent: 1, Group: 1, Session: 1}}}},
	}
	for kind := range descriptor.RingFile + 1 {
		d.Files = append(d.Files, descriptor.File{Kind: kind})
	}
	d.Files[descriptor.Named].Path, d.Files[descriptor.Epoll].Watches = "/etc/hosts", make([]descriptor.Watch, 1)
	d.Files[descriptor.Eventfd].Counter, d.Files[descriptor.Timerfd].Alarm = new(descriptor.Counter), new(descriptor.Alarm)
	d.Files[descriptor.RingFile].Ring = new(descriptor.Ring)
	d.Files = append(d.Files, descriptor.File{Kind: descriptor.PipeEnd, Index: 1})
	for i := 1; i < len(d.Sockets); i++ {
		d.Files = append(d.Files, descriptor.File{Kind: descriptor.SocketFile, Index: i})
	}

	thread := func(id int) descriptor.Thread {
		return descriptor.Thread{ID: id, FPU: descriptor.FPU{Legacy: make([]byte, descriptor.LegacyFPUSize)}}
	}
	first := descriptor.Process{
		Place: descriptor.Place{Kin: lineage.Init}, Cwd: "/", Threads: []descriptor.Thread{thread(1), thread(2)},
		Signals:     descriptor.Signals{Pending: []descriptor.Siginfo{{1}}},
		POSIXTimers: make([]descriptor.POSIXTimer, 1), Undo: make([]descriptor.Undo, 1), Limits: make([]descriptor.Limit, 1),
		Filters: []descriptor.Filter{{BPF: make([]byte, unix.SizeofSockFilter)}},
	}
	first.Threads[1].Filters = []int{0}
	for kind := range descriptor.OfRing + 1 {
		first.Memory.Mappings = append(first.Memory.Mappings, descriptor.Mapping{Span: page(100 + 2*uint64(kind)), Kind: kind})
	}
	first.Memory.Mappings[descriptor.OfRing].File = int(descriptor.RingFile)
	for i := range d.Files {
		first.FDs = append(first.FDs, descriptor.FD{Number: i, File: i})
	}
	d.Processes = []descriptor.Process{first, {
		Place: descriptor.Place{Kin: lineage.Kin{ID: 3, Parent: 1, Group: 3, Session: 3}}, Cwd: "/", Threads: []descriptor.Thread{thread(3)},
		FDs: []descriptor.FD{{File: int(descriptor.PipeEnd), Locks: make([]descriptor.Lock, 1), Marks: []descriptor.Mark{{Path: "/"}}}},
	}}
	return d
}

// parts appends all that can be changed in v. Of a run of bytes, that is the first.
func parts(all []reflect.Value, v reflect.Value) []reflect.Value {
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			all = parts(all, v.Field(i))
		}
		return all
	case reflect.Slice, reflect.Array:
		for i := 0; i < v.Len() && (i == 0 || v.Type().Elem().Kind() != reflect.Uint8); i++ {
			all = parts(all, v.Index(i))
		}
	case reflect.Pointer:
		if !v.IsNil() {
			all = parts(all, v.Elem())
		}
	}
	return append(all, v)
}

// alter gives v a value that is chosen by n.
func alter(v reflect.Value, n int64) {
	texts := []string{"", "/", "/tmp/d", "/proc/1/stat", "/dev/tty", "x", strings.Repeat("/x", 200)}
	switch kind := v.Kind(); {
	case v.CanInt():
		v.SetInt(n)
	case v.CanUint():
		v.SetUint(uint64(n))
	case kind == reflect.Bool:
		v.SetBool(!v.Bool())
	case kind == reflect.String:
		v.SetString(texts[uint64(n)%uint64(len(texts))])
	case kind == reflect.Pointer && v.IsNil():
		v.Set(reflect.New(v.Type().Elem()))
	case kind == reflect.Slice:
		length := int(uint64(n) % 32)
		resized := reflect.MakeSlice(v.Type(), length, length)
		reflect.Copy(resized, v)
		v.Set(resized)
	default:
		v.SetZero()
	}
}

// planEverything makes the plans that Resume makes, for a stub that is not there.
func planEverything(t *testing.T, d *descriptor.Descriptor) {
	base, err := Base(d)
	if err != nil {
		return
	}
	pages, err := store.New()
	if err != nil {
		t.Fatal(err)
	}
	defer pages.Close()
	p, policy := stub.NewProgram(base), new(confine.Policy)
	r := Request{Descriptor: d, Policy: policy, Memory: engine.NewMemory(d, slices.Repeat([]engine.Layer{{Store: pages}}, len(d.Layers)))}
	found := &findings{
		nullStdin: true, terminals: terminals{console: d.Console != nil}, ownFIFOs: map[string]bool{"/tmp/fifo": true},
		network:  network{addresses: []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}},
		sameFile: slices.Repeat([]bool{true}, len(d.MappedFiles)), limits: make([]unix.Rlimit, descriptor.Resources),
	}
	if missing := r.Memory.Data().Missing(d.Contents()...); len(missing) > 0 {
		t.Errorf("no extent has the contents at %v", missing)
	}
	_, _, _, _ = checkLastSteps(d, new(confine.Filter)), Needs(d), openedByStub(d), CanBeSpare(d, policy)
	Paths(d)

	var changes []change
	for i := range d.Written {
		changes = append(changes, change{Written: &d.Written[i]})
	}
	planWritten(p, changes, 0)
	mappedAmong(changes)
	ipc := &ipcPlan{p: p, policy: policy}
	for i := range d.IPC.Segments {
		ipc.segment(&d.IPC.Segments[i], 0, stub.Arena(base).End)
	}
	for i := range d.IPC.Semaphores {
		ipc.semaphores(&d.IPC.Semaphores[i])
	}
	for i := range d.IPC.Queues {
		ipc.queue(&d.IPC.Queues[i])
	}
	for i := range d.IPC.POSIXQueues {
		ipc.posixQueue(&d.IPC.POSIXQueues[i], queueName(&d.IPC, i))
	}
	shared, first := findHeirlooms(d), &table{p: p, d: d, numbers: make([][]descriptor.FD, len(d.Files))}
	for file, n := range shared.files {
		first.numbers[file] = []descriptor.FD{{Number: n}}
	}
	first.planNameless(shared.nameless, 0)
	first.planTerminals(nil)
	first.planAll(found)
	controls(d, found, shared)

	for i := range d.Processes {
		s := &subject{Process: &d.Processes[i], index: i, stub: &stub.Process{Base: base}}
		s.sortMappings(r.Memory.Data(), found.sameFile)
		planAddressSpace(p, d, s, found.sameFile, shared)
		planState(p, r, s, found, shared)
		planLocks(p, d, s.FDs)
		planMarks(p, r, found, s.FDs)
		planProcessSettings(p, &s.Settings, policy, found.stubCaps)
		planPopulate(p, s.Memory.Mappings, found.sameFile)
		planThreads(p, s.Process, policy, found.stubCaps, func() { planLateStdio(p, d, s.FDs) })
	}
}

// A descriptor that is valid can be planned. Random bytes are seldom one, so each five
// of them change one part of a good one: two pick it, and three give a number.
func FuzzPlan(f *testing.F) {
	if err := everything().Validate(); err != nil {
		f.Fatal(err)
	}
	f.Add([]byte{})
	f.Add([]byte("\x40\x00\x02\x00\x00\x00\x01\x01\x00\x0c\x00\x02\xff\xff\x00"))
	f.Fuzz(checkEdited)
}

func checkEdited(t *testing.T, edits []byte) {
	d := everything()
	for edit := range slices.Chunk(edits[:min(len(edits)/5, 20)*5], 5) {
		all := parts(nil, reflect.ValueOf(d).Elem())
		alter(all[int(binary.LittleEndian.Uint16(edit))%len(all)], int64(int16(binary.LittleEndian.Uint16(edit[2:])))<<(edit[4]%64))
	}
	if d.Validate() == nil && !slices.ContainsFunc(d.Processes, func(p descriptor.Process) bool { return checkTimers(p.POSIXTimers) != nil }) {
		cost.AtMost(t, 256<<20, func() { planEverything(t, d) })
	}
}

func TestAnyOneChangeIsRefusedOrPlanned(t *testing.T) {
	for part := range parts(nil, reflect.ValueOf(everything()).Elem()) {
		for _, number := range []string{"\x00\x00\x00", "\x01\x00\x00", "\xff\xff\x00", "\x01\x00\x3e"} {
			checkEdited(t, append(binary.LittleEndian.AppendUint16(nil, uint16(part)), number...))
		}
	}
}
