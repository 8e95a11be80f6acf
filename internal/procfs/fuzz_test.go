package procfs

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed/cost"
)

func put(t *testing.T, dir Dir, name, text string) {
	t.Helper()
	if err := os.WriteFile(dir.Path(name), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// Each reader is given each file. One that succeeds has read every line.
func FuzzFiles(f *testing.F) {
	dir, names := Dir(f.TempDir()), []string{"stat", "status", "limits", "mountinfo", "children"}
	for _, name := range names {
		text, err := Dir("/proc/thread-self").Read(name)
		if err == nil {
			err = os.Symlink("text", dir.Path(name))
		}
		if err != nil {
			f.Fatal(err)
		}
		f.Add(string(text[:min(len(text), 2000)]))
	}
	f.Fuzz(func(t *testing.T, text string) {
		put(t, dir, "text", text)
		cost.AtMost(t, 1000*len(text), func() {
			if stat, err := dir.Stat(); err == nil && !strings.Contains(text, "("+stat.Name+")") {
				t.Errorf("the name is %q", stat.Name)
			}
			if limits, err := dir.Limits(); err == nil && len(limits) < strings.Count(text, "\n")-1 {
				t.Errorf("there are only %d limits", len(limits))
			}
			status := dir.Record("status")
			if status.Number("Pid", 10); status.Err() == nil && !strings.Contains(text, "Pid") {
				t.Error("a missing number is no error")
			}
			if mounts, err := dir.Mounts(); err == nil && len(mounts) == 0 && strings.TrimSpace(text) != "" {
				t.Error("there is no mount, and no error")
			}
			if pids, _ := dir.Children(); len(pids) > len(strings.Fields(text)) {
				t.Errorf("the children are %v", pids)
			}
		})
	})
}

// A program chooses its name, and this kernel writes it into the files.
func FuzzName(f *testing.F) {
	for _, name := range []string{"a) R (b", "\nPid:\t1", ") 1 2 3", ""} {
		f.Add([]byte(name))
	}
	f.Fuzz(func(t *testing.T, name []byte) {
		const longest = 15
		name, _, _ = bytes.Cut(name[:min(len(name), longest)], []byte{0})
		put(t, Self, "comm", string(name)+"\x00")
		if stat, err := Self.Stat(); err != nil || stat.Name != string(name) || stat.Parent() != os.Getppid() {
			t.Errorf("got %+v, %v", stat, err)
		}
		if status := Self.Record("status"); int(status.Number("Pid", 10)) != os.Getpid() || status.Err() != nil {
			t.Errorf("got %+v", status)
		}
	})
}

// A path comes back as it was, once it has been escaped as the kernel does that.
func FuzzPaths(f *testing.F) {
	for _, name := range []string{"a b", "a,b=c", `a\040`, "a\tb\nc", "VmFlags: x"} {
		f.Add(name)
	}
	escaped := func(path, special string) (out string) {
		for _, b := range []byte(path) {
			if strings.IndexByte(special, b) >= 0 {
				out += fmt.Sprintf(`\%03o`, b)
			} else {
				out += string([]byte{b})
			}
		}
		return out
	}
	dir := Dir(f.TempDir())
	f.Fuzz(func(t *testing.T, name string) {
		path := "/" + name[:min(len(name), 255)]
		areas, err := parseAreas("1000-2000 r--p 00000000 fe:00 7      " + escaped(path, "\n") + "\nVmFlags: rd \n")
		if err != nil || len(areas) != 1 || areas[0].Name != escaped(path, "\n") || !areas[0].Flag("rd") {
			t.Errorf("the mapping of %q is %+v, %v", path, areas, err)
		}
		put(t, dir, "mountinfo", fmt.Sprintf("2 1 0:9 / %s rw - overlay none rw,lowerdir+=%s,upperdir=%[2]s,workdir=/w\n", escaped(path, " \t\n\\"), escaped(path, ", \t\n\\")))
		mounts, err := dir.Mounts()
		if err != nil || len(mounts) != 1 || mounts[0].Point != path || mounts[0].Upper != path || !slices.Equal(mounts[0].Lower, []string{path}) {
			t.Errorf("the mount of %q is %+v, %v", path, mounts, err)
		}
	})
}
