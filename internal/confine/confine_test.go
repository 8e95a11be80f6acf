package confine

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/runc/libcontainer/configs"
	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/stub"
)

func denying(name string, errno uint) *configs.Seccomp {
	return &configs.Seccomp{DefaultAction: configs.Allow, Syscalls: []*configs.Syscall{{Name: name, Action: configs.Errno, ErrnoRet: &errno}}}
}

// A thread may have dropped rights in ways that no bundle can ask for.
func TestThreadWithLessThanThePolicy(t *testing.T) {
	filter, err := new(Compiler).Filter(denying("prctl", 1))
	if err != nil {
		t.Fatal(err)
	}
	s, err := stub.Spawn(stub.DefaultBase, [3]*os.File{os.Stdin, os.Stdout, os.Stderr}, syscall.SysProcAttr{})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Discard()

	policy := Policy{Filter: filter}
	c := Creds{
		UID: [4]uint32{1, 2, 3, 4}, GID: [4]uint32{5, 6, 7, 8}, Groups: []uint32{9, 10},
		Caps: Caps{Effective: 0x20, Permitted: 0x1_0000_0021, Inheritable: 0x25, Bounding: 0x22, Ambient: 0x1},
	}
	p := s.Program()
	policy.Become(p, c)
	p.Call("read keepcaps", unix.SYS_PRCTL, unix.PR_GET_KEEPCAPS).Want(0)
	policy.Seal(p)
	policy.Drop(p, c)
	if _, err := s.Run(t.Context(), p); err != nil {
		t.Fatal(err)
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Pid))
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"Uid:\t1\t2\t3\t4", "Gid:\t5\t6\t7\t8", "Groups:\t9 10 ", "NoNewPrivs:\t0", "Seccomp:\t2",
		"CapEff:\t0000000000000020", "CapPrm:\t0000000100000021", "CapInh:\t0000000000000025",
		"CapBnd:\t0000000000000022", "CapAmb:\t0000000000000001",
	} {
		if !strings.Contains(string(status), want+"\n") {
			t.Errorf("no %q in:\n%s", want, status)
		}
	}
}

func TestAllowsReadsWhatLibseccompWrites(t *testing.T) {
	profile := denying("prctl", 1)
	profile.Syscalls = append(profile.Syscalls,
		&configs.Syscall{Name: "futex", Action: configs.Kill, Args: []*configs.Arg{{Index: 1, Op: configs.MaskEqualTo, Value: 0x7f, ValueTwo: 1}}},
		&configs.Syscall{Name: "mmap", Action: configs.Trap, Args: []*configs.Arg{{Index: 5, Op: configs.GreaterThan, Value: 1 << 40}}},
		&configs.Syscall{Name: "read", Action: configs.Log})
	filter, err := new(Compiler).Filter(profile)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		nr   uintptr
		args []uint64
		want bool
	}{
		{unix.SYS_PRCTL, nil, false},
		{unix.SYS_READ, nil, true},
		{unix.SYS_FUTEX, []uint64{AnyPointer, 128}, true},
		{unix.SYS_FUTEX, []uint64{AnyPointer, 129}, false},
		{unix.SYS_MMAP, []uint64{5: 1 << 40}, true},
		{unix.SYS_MMAP, []uint64{5: 1<<40 + 1}, false},
	} {
		if got := filter.Allows(c.nr, c.args...); got != c.want {
			t.Errorf("call %d%v: got %v", c.nr, c.args, got)
		}
	}
}

func TestCompilerSurvivesCollectionsAndStaysBounded(t *testing.T) {
	go func() {
		for t.Context().Err() == nil {
			runtime.GC()
		}
	}()
	var c Compiler
	seen := map[string]bool{}
	for errno := range uint(2 * maxFilters) {
		profile := denying("mkdir", errno+1)
		profile.Flags = append(profile.Flags, "SECCOMP_FILTER_FLAG_SPEC_ALLOW")
		first, err := c.Filter(profile)
		if err != nil {
			t.Fatal(err)
		}
		if again, _ := c.Filter(profile); again != first || first.Flags != unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW {
			t.Fatalf("got %+v, and then %+v", first, again)
		}
		seen[string(first.BPF)] = true
	}
	if len(seen) != 2*maxFilters || len(c.filters) > maxFilters {
		t.Errorf("%d different filters, %d of them cached", len(seen), len(c.filters))
	}
}

func TestBadProfile(t *testing.T) {
	profile := denying("mkdir", 1)
	profile.Architectures = []string{"vax"}
	if _, err := new(Compiler).Filter(profile); err == nil || !strings.Contains(err.Error(), "vax") {
		t.Errorf("got %v", err)
	}
}
