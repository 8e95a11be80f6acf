package procfs

import (
	"os"
	"reflect"
	"testing"

	"github.com/runm-project/runm/internal/span"
)

const smaps = `00400000-0041f000 r-xp 00001000 fe:00 1234                               /opt/a b: (deleted)
Anonymous:             8 kB
ProtectionKey:         3
VmFlags: rd ex mr
7f0000000000-7f0000001000 -w-s 00000000 00:00 0 
Swap:                  4 kB
`

func TestParseAreas(t *testing.T) {
	got, err := parseAreas(smaps)
	want := []Area{
		{
			Span: span.Span{Start: 0x400000, End: 0x41f000}, Prot: 5, Offset: 0x1000, Inode: 1234,
			Name: "/opt/a b: (deleted)", Anonymous: 8192, ProtectionKey: 3, flags: " rd ex mr ",
		},
		{Span: span.Page(0x7f0000000000), Prot: 2, Shared: true, Swap: 4096},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
	if !got[0].Flag("mr") || got[0].Flag("wr") {
		t.Errorf("the flags are %q", got[0].flags)
	}
}

func FuzzParseAreas(f *testing.F) {
	f.Add(smaps)
	f.Fuzz(func(t *testing.T, text string) {
		if areas, err := parseAreas(text); err != nil && areas != nil {
			t.Fatal("an error came with a partial result")
		}
	})
}

func TestStatOfAProcessWithAnAwkwardName(t *testing.T) {
	const name, parent = "a) R (b", 4
	if err := os.WriteFile(Self.Path("comm"), []byte(name), 0); err != nil {
		t.Fatal(err)
	}
	stat, err := Self.Stat()
	if err != nil || stat.Name != name || int(stat.Field[parent]) != os.Getppid() {
		t.Fatalf("got %+v, %v", stat, err)
	}
}

func TestRecordKeepsItsFirstError(t *testing.T) {
	status := Self.Record("status")
	if pid := status.Number("Pid", 10); int(pid) != os.Getpid() || status.Err() != nil {
		t.Fatalf("got pid %d, %v", pid, status.Err())
	}
	if status.Number("Name", 10); status.Err() == nil {
		t.Fatal("a name was read as a number")
	}
}
