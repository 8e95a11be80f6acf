package stub

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// Program is a list of system calls for a stub to make, and their data. It is
// plain data until a Process runs it. The first step that fails ends the stub.
type Program struct {
	base  uint64
	data  []byte
	steps []*Step
	files []*os.File
	trim  *Step
	// tooLong is a step that has more behind it than it can pass over.
	tooLong *Step
}

// Var is the address of a word in the stub's memory. As an argument it stands
// for what that word holds when the step runs; uint64(v) is its address.
type Var uint64

// Step is one system call of a Program.
type Step struct {
	program *Program
	what    string

	nr          uint32
	flags, skip uint16
	args        [6]uint64
	want        uint64
	store       Var
	tolerate    uint64
}

// NewProgram returns an empty program for a stub at base.
func NewProgram(base uint64) *Program { return &Program{base: base} }

// Call adds a system call. What it does, in words, goes into the error if it
// fails. An argument is an integer, a Var, or a string or []byte, which is
// copied into the program and passed by its address.
func (p *Program) Call(what string, nr uintptr, args ...any) *Step {
	s := &Step{program: p, what: what, nr: uint32(nr)}
	for i, arg := range args {
		switch v := arg.(type) {
		case int:
			s.args[i] = uint64(v)
		case int64:
			s.args[i] = uint64(v)
		case uint32:
			s.args[i] = uint64(v)
		case uint64:
			s.args[i] = v
		case Var:
			s.args[i] = uint64(v)
			s.flags |= 1 << i
		case string:
			s.args[i] = p.Bytes(append([]byte(v), 0))
		case []byte:
			s.args[i] = p.Bytes(v)
		default:
			panic(fmt.Sprintf("stub: argument %d of %q is a %T", i, what, arg))
		}
	}
	p.steps = append(p.steps, s)
	return s
}

// Result returns what the step returned, for later steps of the same program.
func (s *Step) Result() Var {
	if s.store == 0 {
		s.store = Var(s.program.Words(0))
	}
	return s.store
}

// Into makes the step write its result, all eight bytes of it, to v.
func (s *Step) Into(v Var) { s.store = v }

// Want makes any other result a failure.
func (s *Step) Want(result uint64) *Step {
	s.flags |= flagWant
	s.want = result
	return s
}

// Tolerate makes the given errors no failure. One above 63 stands for all of
// those.
func (s *Step) Tolerate(errnos ...unix.Errno) *Step {
	for _, errno := range errnos {
		if errno > 63 {
			errno = 0
		}
		s.tolerate |= 1 << errno
	}
	return s
}

// Then adds the steps that body adds, to be passed over if s, the newest
// step, fails in a way that it tolerates.
func (s *Step) Then(body func()) {
	before := len(s.program.steps)
	body()
	n := len(s.program.steps) - before
	if s.skip = uint16(n); n > math.MaxUint16 {
		s.program.tooLong = s
	}
}

// Bytes copies b into the program and returns its address.
func (p *Program) Bytes(b []byte) uint64 { return p.Aligned(8, b) }

// Aligned is Bytes, at a multiple of align.
func (p *Program) Aligned(align uint64, b []byte) uint64 {
	start := p.base + boxProgram
	addr := (start + uint64(len(p.data)) + align - 1) / align * align
	p.data = append(p.data, make([]byte, addr-start-uint64(len(p.data)))...)
	p.data = append(p.data, b...)
	return addr
}

// Words copies an array of 64-bit words into the program and returns its
// address. Most of the kernel's structures can be written so.
func (p *Program) Words(words ...uint64) uint64 { return p.Bytes(appendWords(nil, words...)) }

// Pass sends f with the program, and returns its descriptor in the stub, where
// it stays open until a step closes it. The Var's upper half is undefined, as
// it may be for a descriptor. The caller keeps f open until the program has run.
func (p *Program) Pass(f *os.File) Var {
	p.files = append(p.files, f)
	return Var(p.base + boxFiles + 4*uint64(len(p.files)-1))
}

// Control is the stub's control socket. A step that moves it writes the new
// descriptor Into this.
func (p *Program) Control() Var { return Var(p.base + boxControl) }

// Thread starts a thread from the clone_args at address args. The thread runs
// the steps that body adds, which must end with Sigreturn.
func (p *Program) Thread(what string, args uint64, size int, body func()) {
	p.Call(what, doThread, args, size).Then(body)
}

// Barrier returns a function that adds a step at which a thread waits until
// the given number of threads have come to one.
func (p *Program) Barrier(threads int) func() {
	if threads == 1 {
		return func() {}
	}
	count := p.Words(uint64(threads))
	return func() { p.Call("wait for the other threads", doBarrier, count) }
}

// Sigreturn hands the thread over to the ucontext at the given address.
func (p *Program) Sigreturn(ucontext uint64) { p.Call("load registers", doSigreturn, ucontext) }

// Pause ends Process.Run. The stub goes on at Process.Release.
func (p *Program) Pause() {
	p.report()
	p.Call("wait to be started", unix.SYS_READ, p.Control(), p.Words(0), 1).Want(1)
}

// PauseForFiles is Pause for a Release that brings so many files. They are as those
// of Pass, and one that has not come is -1.
func (p *Program) PauseForFiles(count int) []Var {
	rights := p.Bytes(append(make([]byte, unix.SizeofCmsghdr), bytes.Repeat([]byte{0xff}, 4*count+8)...))
	header := p.Words(0, 0, p.Words(p.Words(0), 1), 1, rights, uint64(unix.CmsgLen(4*count)), 0) // struct msghdr
	p.report()
	p.Call("wait to be started", unix.SYS_RECVMSG, p.Control(), header, 0).Want(1)
	files := make([]Var, count)
	for i := range files {
		files[i] = Var(rights + uint64(unix.CmsgLen(4*i)))
	}
	return files
}

func (p *Program) report() {
	p.Call("report", unix.SYS_WRITE, p.Control(), make([]byte, reportSize), reportSize).Want(reportSize)
}

// Trim unmaps the part of the arena that this program does not fill. It is
// for the last program that a stub runs.
func (p *Program) Trim() { p.trim = p.Call("shrink the stub", unix.SYS_MUNMAP) }

// Empty reports whether the program has no step.
func (p *Program) Empty() bool { return len(p.steps) == 0 }

// String lists the steps, one to a line.
func (p *Program) String() string {
	var b strings.Builder
	for _, s := range p.steps {
		fmt.Fprintf(&b, "%s: %d%#x\n", s.what, s.nr, s.args)
	}
	return b.String()
}

// entry returns the address of the first step, which follows the data.
func (p *Program) entry() uint64 { return p.Bytes(nil) }

// encode returns the program as the stub reads it, behind its header.
func (p *Program) encode() ([]byte, error) {
	entry := p.entry()
	end := entry + uint64(len(p.steps)+1)*stepSize
	arena := Arena(p.base)
	if end > arena.End-span.PageSize {
		return nil, fmt.Errorf("the plan takes %d MiB, and the limit is %d MiB", (end-p.base)>>20, arenaSize>>20)
	}
	if p.tooLong != nil {
		return nil, fmt.Errorf("%s: that takes over the limit of %d system calls", p.tooLong.what, math.MaxUint16)
	}
	if len(p.files) > maxFiles {
		return nil, fmt.Errorf("the plan passes %d files, and the limit is %d", len(p.files), maxFiles)
	}
	if p.trim != nil {
		p.trim.args = [6]uint64{span.RoundUp(end), arena.End - span.RoundUp(end)}
	}

	size := end - p.base - boxProgram
	b := appendWords(make([]byte, 0, headerSize+size), size, entry)
	b = append(b, p.data...)
	for _, s := range p.steps {
		b = s.appendTo(b)
	}
	return (&Step{nr: doEnd}).appendTo(b), nil
}

func (s *Step) appendTo(b []byte) []byte {
	b = appendWords(b, uint64(s.nr)|uint64(s.flags)<<32|uint64(s.skip)<<48)
	b = appendWords(b, s.args[:]...)
	return appendWords(b, s.want, uint64(s.store), s.tolerate)
}

// failure explains the report of a step that failed. The stub may be hostile
// by the time it reports, so the address is checked.
func (p *Program) failure(addr, result uint64) error {
	i := (addr - p.entry()) / stepSize
	if i >= uint64(len(p.steps)) {
		return fmt.Errorf("the stub sent a bad report (%#x)", addr)
	}
	s := p.steps[i]
	if errno := -int64(result); errno > 0 && errno < 4096 {
		return fmt.Errorf("%s: %w", s.what, unix.Errno(errno))
	}
	return fmt.Errorf("%s: got %d, not %d", s.what, result, s.want)
}
