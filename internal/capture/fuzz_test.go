package capture

import (
	"bytes"
	"cmp"
	"debug/elf"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/moby/sys/user"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/host"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/testbed/cost"
)

// Each reader is given each file of /proc, and finds no more than that has.
func FuzzProcFiles(f *testing.F) {
	for _, text := range []string{
		"pos:\t0\nlock:\t1: POSIX  ADVISORY  WRITE 4711 00:2b:9 5 EOF\nlock:\t2: FLOCK  ADVISORY  READ 4711 00:2b:9 0 9\n",
		"inotify wd:1 ino:2a sdev:2b mask:fce ignored_mask:0 fhandle-bytes:8 fhandle-type:1 f_handle:2a00000000000000\n",
		"tfd:        5 events:       19 data:                5  pos:0 ino:2a sdev:9\n",
		"ID: 1\nsignal: 14/0000000000000000\nnotify: signal/pid.7\nClockID: 1\nID: 0\nsignal: 0/0\nnotify: none/tid.7\nClockID: -6\n",
		"Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n1\tlo        :     1      V3\n\t\t\t\t010000E0     1 0:00000000\t\t0\n",
		"1    lo              ff020000000000000000000000000001     1 0000000C 0\n",
		"monotonic           1         5\nboottime           -2         0\n",
		"clockid: 1\nticks: 2\nsettime flags: 01\nit_value: (3, 4)\nit_interval: (5, 6)\n",
		"SQEs:\t2\n    6: opcode:NOP, fd:0\n    7: opcode:NOP, fd:0\n",
		"anon 5\ninactive_file 7\n",
	} {
		f.Add(text)
	}
	dir := procfs.Dir(f.TempDir())
	for _, name := range []string{"fdinfo/0", "timers", "net/igmp", "net/igmp6", "timens_offsets"} {
		_ = os.Mkdir(filepath.Dir(dir.Path(name)), 0o700) // If it is missing, the link fails.
		if err := os.Symlink(dir.Path("text"), dir.Path(name)); err != nil {
			f.Fatal(err)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		if err := os.WriteFile(dir.Path("text"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		p := &process{dir: dir, id: 1, out: new(descriptor.Process)}
		table := &fileTable{process: p, job: &job{tree: new(tree)}}
		cost.AtMost(t, 1000*len(text), func() {
			if locks, _ := table.describeLocks(&openFile{info: dir.Record("text")}, true); len(locks) > strings.Count(text, "lock:") {
				t.Errorf("the locks are %v", locks)
			}
			if marks, err := readMarks(dir, 0); err == nil && len(marks) != strings.Count("\n"+text, "\ninotify ") {
				t.Errorf("the marks are %v", marks)
			}
			if err := describeWatches([]holder{{process: p}}, new(descriptor.File)); err == nil && strings.HasPrefix(text, "tfd:") {
				t.Error("a process that is not there watches a file")
			}
			if err := table.job.findPOSIXTimers(p); err == nil && !slices.IsSortedFunc(p.out.POSIXTimers, func(a, b descriptor.POSIXTimer) int { return cmp.Compare(a.ID, b.ID) }) {
				t.Errorf("the timers are %v", p.out.POSIXTimers)
			}
			if a, err := alarmIn(dir.Record("text")); err == nil && strings.Count(text, ")") < 2 {
				t.Errorf("the alarm is %+v", a)
			}
			if listed := listedRequests(text); len(listed) > strings.Count(text, "opcode:") {
				t.Errorf("the requests are %v", listed)
			}
			groups, _ := netGroups(dir)
			for _, g := range groups {
				if request := g.Request(g.ifindex); le.Uint32(request) != uint32(g.ifindex) || !strings.Contains(text, g.Interface) {
					t.Errorf("a group is %+v", g)
				}
			}
			if n, err := cgroupNumber(string(dir), "text", "inactive_file "); err == nil && n != 0 && !strings.Contains(text, "inactive_file") {
				t.Errorf("the number is %d", n)
			}
			if clocks, _ := host.Offsets(dir); clocks.Boottime != 0 && !strings.Contains(text, "boottime") {
				t.Errorf("the clocks are %v", clocks)
			}
		})
	})
}

const libraryBase, librarySlot = 0x10000, 0x3008

// tinyLibrary imports getpid into librarySlot.
func tinyLibrary() []byte {
	const segments, dynamic, relocations, symbols, names = 64, 120, 200, 224, 272
	var image []byte
	for _, part := range []any{
		elf.Header64{Phoff: segments, Phnum: 1},
		elf.Prog64{Type: uint32(elf.PT_DYNAMIC), Vaddr: dynamic, Filesz: relocations - dynamic},
		[]elf.Dyn64{
			{Tag: int64(elf.DT_JMPREL), Val: relocations}, {Tag: int64(elf.DT_PLTRELSZ), Val: symbols - relocations},
			{Tag: int64(elf.DT_SYMTAB), Val: symbols}, {Tag: int64(elf.DT_STRTAB), Val: names}, {Tag: int64(elf.DT_STRSZ), Val: 8},
		},
		elf.Rela64{Off: librarySlot, Info: elf.R_INFO(1, uint32(elf.R_X86_64_JMP_SLOT))},
		[]elf.Sym64{{}, {Name: 1}},
		[]byte("\x00getpid\x00"),
	} {
		image, _ = binary.Append(image, le, part) // Each has a fixed size.
	}
	return image
}

func importsOf(image []byte) []uint64 {
	return library{bytes.NewReader(append(make([]byte, libraryBase), image...)), libraryBase}.imports("getpid")
}

func TestImportsAreFound(t *testing.T) {
	if got := importsOf(tinyLibrary()); !slices.Equal(got, []uint64{libraryBase + librarySlot}) {
		t.Errorf("got %#x", got)
	}
}

// The parent chooses every byte of a library.
func FuzzLibrary(f *testing.F) {
	f.Add(tinyLibrary())
	f.Fuzz(func(t *testing.T, image []byte) {
		var slots []uint64
		cost.AtMost(t, 5*maxTable+100*len(image), func() { slots = importsOf(image) })
		if len(slots) > maxSlots || len(slots) > 0 && !bytes.Contains(image, []byte("getpid")) {
			t.Errorf("got %#x", slots)
		}
	})
}

func FuzzUnixDiag(f *testing.F) {
	head := make([]byte, 16)
	f.Add(append(head, "\x08\x00\x02\x00peer\x0c\x00\x04\x00rqlnback\x05\x00\x06\x00\x03\x00\x00\x00"...))
	f.Add(append(head, "\x04\x00\x02\x00\x04\x00\x04\x00\x04\x00\x06\x00"...))
	f.Add(append(head, "\x05\x00\x06\x00\x03"...))
	f.Fuzz(func(t *testing.T, reply []byte) {
		if info, err := parseUnixDiag(reply); err == nil && !bytes.Contains(reply, bytes.TrimRight(le.AppendUint64(nil, info.peer), "\x00")) {
			t.Errorf("got %+v", info)
		}
	})
}

// An ACL changes only in its ids, and the opposite map brings those back.
func FuzzACL(f *testing.F) {
	f.Add([]byte("\x02\x00\x00\x00\x02\x00\x07\x00\xe9\x03\x00\x00\x08\x00\x07\x00\x05\x00\x00\x00\x01"))
	swap := []user.IDMap{{ID: 0, ParentID: 1000, Count: 1000}, {ID: 1000, ParentID: 0, Count: 1000}}
	f.Fuzz(func(t *testing.T, acl []byte) {
		again := slices.Clone(acl)
		idMaps{swap, swap}.translateACL(again)
		for i := range acl {
			if isID := i >= 4 && i%8 < 4; !isID && again[i] != acl[i] {
				t.Errorf("byte %d of %x has changed", i, acl)
			}
		}
		if (idMaps{swap, swap}).translateACL(again); !bytes.Equal(again, acl) {
			t.Errorf("%x came back as %x", acl, again)
		}
	})
}
