package capture

import (
	"bufio"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/procfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// stoppedCat returns a process that is stopped, and what checks that it runs on.
func stoppedCat(t *testing.T) (_ *process, runsOn func()) {
	runtime.LockOSThread() // A tracer is a thread, and this one ends with the test.
	cmd := exec.Command("cat")
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	must(t, errors.Join(inErr, outErr, cmd.Start()))
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		go cmd.Wait() //nolint:errcheck // After a failure it is held until its tracer has ended.
	})
	echoes := func() {
		t.Helper()
		_, writeErr := in.Write([]byte("\n"))
		_, readErr := bufio.NewReader(out).ReadString('\n')
		must(t, errors.Join(writeErr, readErr))
	}
	echoes()

	p := newProcess(cmd.Process.Pid)
	stat, err := p.dir.Stat()
	must(t, err)
	must(t, p.stop(t.Context(), stat.StartTime()))
	must(t, p.load())
	return p, func() {
		t.Helper()
		p.resume()
		echoes()
	}
}

func TestOnlyTheInjectedCallIsMade(t *testing.T) {
	for name, code := range map[string][]byte{
		"another call":     {0xb8, unix.SYS_EXIT_GROUP, 0, 0, 0, 0x0f, 0x05}, // mov $SYS_exit_group, %eax; syscall
		"another argument": {0xff, 0xc7, 0x0f, 0x05},                         // inc %edi; syscall
		"no call":          {0xf3, 0x90, 0xeb, 0xfc},                         // 1: pause; jmp 1b
	} {
		t.Run(name, func(t *testing.T) {
			p, runsOn := stoppedCat(t)
			err := p.main().borrow(func(c *caller) error {
				_, err := p.scratch.mem.WriteAt(code, int64(p.scratch.Start+callEntry))
				if err == nil {
					_, err = c.call(unix.SYS_GETPGID, 0)
				}
				return err
			})
			if !errors.Is(err, errStrayed) {
				t.Errorf("the call ended with %v", err)
			}
			runsOn()
		})
	}
}

func TestLateWatchdogStopsNobody(t *testing.T) {
	p, runsOn := stoppedCat(t)
	must(t, p.main().borrow(func(c *caller) error {
		_, err := c.call(unix.SYS_GETPID)
		c.interrupt()
		return err
	}))
	if pending := p.dir.Record("status").Number("SigPnd", 16); pending != 0 {
		t.Fatalf("the signals %#x are pending", pending)
	}
	runsOn()
}

func TestProgramIsNoShadowByItsNameAlone(t *testing.T) {
	p, runsOn := stoppedCat(t)
	var s *shadow
	must(t, p.main().borrow(func(c *caller) (err error) {
		if _, err = c.exchange([]byte(shadowName+"\x00"), unix.SYS_PRCTL, unix.PR_SET_NAME, c.buffer()); err == nil {
			s, err = castShadow(c)
		}
		return err
	}))
	defer s.end()
	for dir, want := range map[procfs.Dir]bool{p.dir: false, s.dir: true} {
		if stat, err := dir.Stat(); err != nil || stat.Name != shadowName || isShadow(dir, stat) != want {
			t.Errorf("%+v (%v) is mistaken", stat, err)
		}
	}
	runsOn()
}

func TestSignalIsForOneThreadAlone(t *testing.T) {
	p, runsOn := stoppedCat(t)
	p.main().signal(unix.SIGWINCH)
	status := p.dir.Record("status")
	if own, shared := status.Number("SigPnd", 16), status.Number("ShdPnd", 16); own != 1<<(unix.SIGWINCH-1) || shared != 0 {
		t.Errorf("%#x is pending for the thread, and %#x for its process", own, shared)
	}
	runsOn()
}

func TestShadowRunsOnlyCodeThatCannotBeChanged(t *testing.T) {
	p, runsOn := stoppedCat(t)
	var s *shadow
	must(t, p.main().borrow(func(c *caller) (err error) {
		s, err = castShadow(c)
		return err
	}))
	runsOn()
	mem, err := os.OpenFile(s.dir.Path("mem"), os.O_RDWR, 0)
	must(t, err)
	defer mem.Close()

	must(t, errors.Join(s.fixCode(), s.aimAtExit()))
	var regs unix.PtraceRegs
	var rseq rseqConfig
	must(t, unix.PtraceGetRegs(s.tid, &regs))
	must(t, s.transfer(unix.PTRACE_GET_RSEQ_CONFIGURATION, unsafe.Sizeof(rseq), unsafe.Pointer(&rseq)))
	if _, err := mem.WriteAt([]byte{0x90}, int64(regs.Rip)); err == nil || rseq.addr != 0 {
		t.Errorf("a write to its next instruction ended with %v, and its rseq area is at %#x", err, rseq.addr)
	}
	areas, err := s.dir.Maps()
	must(t, err)
	for _, a := range areas {
		if IsShadowCode(&a) != a.Has(regs.Rip) {
			t.Errorf("it is to run at %#x, and %+v is mistaken", regs.Rip, a)
		}
	}

	s.end()
	const exitCode = 52
	if stat, err := procfs.Process(s.tid).Stat(); err != nil || stat.State != 'Z' || stat.Field[exitCode] != 0 {
		t.Errorf("it has ended as %+v (%v)", stat, err)
	}
}

func TestWhatHasReplacedAFileIsNotOpened(t *testing.T) {
	dir := t.TempDir()
	must(t, errors.Join(os.WriteFile(filepath.Join(dir, "file"), nil, 0o600), os.Symlink("file", filepath.Join(dir, "link"))))
	for path, regular := range map[string]bool{filepath.Join(dir, "file"): true, filepath.Join(dir, "link"): false, os.DevNull: false} {
		f, _, err := openRegular(unix.AT_FDCWD, path, unix.RESOLVE_NO_SYMLINKS)
		if f.Close(); regular != (err == nil) {
			t.Errorf("%s: %v", path, err)
		}
	}
}
