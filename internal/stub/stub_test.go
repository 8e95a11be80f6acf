package stub

import (
	"errors"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func spawn(t *testing.T) *Process {
	t.Helper()
	s, err := Spawn(DefaultBase, [3]*os.File{os.Stdin, os.Stdout, os.Stderr}, syscall.SysProcAttr{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		s.Kill()
		_, _ = unix.Wait4(s.Pid, nil, 0, nil)
		s.Close()
	})
	return s
}

func TestProgramsPassFilesAndResults(t *testing.T) {
	s := spawn(t)
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()

	p := s.Program()
	passed := p.Pass(w)
	dup := p.Call("dup", unix.SYS_DUP, passed).Result()
	p.Call("open", unix.SYS_OPENAT, unix.AT_FDCWD, "/no/such/file", 0).Tolerate(unix.ENOENT).Then(func() {
		p.Call("write", unix.SYS_WRITE, dup, "skipped", 7)
	})
	p.Call("write", unix.SYS_WRITE, dup, "hello", 5).Want(5)
	p.Call("close", unix.SYS_CLOSE, dup)
	p.Call("close", unix.SYS_CLOSE, passed)
	p.Call("getpid", unix.SYS_GETPID)
	pid, err := s.Run(t.Context(), p)
	if err != nil || int(pid) != s.Pid {
		t.Fatalf("got pid %d, %v; want %d", pid, err, s.Pid)
	}
	w.Close()
	if got, _ := io.ReadAll(r); string(got) != "hello" {
		t.Fatalf("the stub wrote %q", got)
	}
}

func TestAFailureNamesItsStep(t *testing.T) {
	s := spawn(t)
	p := s.Program()
	p.Call("get the pid", unix.SYS_GETPID)
	p.Call("enter /nowhere", unix.SYS_CHDIR, "/nowhere")
	_, err := s.Run(t.Context(), p)
	if !errors.Is(err, unix.ENOENT) || !strings.HasPrefix(err.Error(), "enter /nowhere") {
		t.Fatalf("got %v", err)
	}
	if _, err := s.Run(t.Context(), s.Program()); !errors.Is(err, ErrDied) {
		t.Fatalf("the stub outlived its failure: %v", err)
	}
}

func TestAPausedStubWaitsForRelease(t *testing.T) {
	s := spawn(t)
	p := s.Program()
	p.Trim()
	p.Pause()
	p.Call("exit", unix.SYS_EXIT_GROUP, 7)
	if _, err := s.Run(t.Context(), p); err != nil {
		t.Fatal(err)
	}
	var status unix.WaitStatus
	if pid, err := unix.Wait4(s.Pid, &status, unix.WNOHANG, nil); pid != 0 {
		t.Fatalf("the stub ended early: %v, %v", status, err)
	}
	if err := s.Release(t.Context()); err != nil {
		t.Fatal(err)
	}
	if _, err := unix.Wait4(s.Pid, &status, 0, nil); err != nil || status.ExitStatus() != 7 {
		t.Fatalf("got status %v, %v", status, err)
	}
}
