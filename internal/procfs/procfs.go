// Package procfs reads the files in /proc that describe a process. It imports
// only span.
package procfs

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Dir is the directory of a process or a thread.
type Dir string

// Self is the calling process.
const Self Dir = "/proc/self"

// Process returns the directory of a process, or of a thread.
func Process(pid int) Dir { return Dir("/proc/" + strconv.Itoa(pid)) }

// Path returns the path of a file in d.
func (d Dir) Path(name string) string { return string(d) + "/" + name }

// FD returns the path by which a process's descriptor is opened again.
func (d Dir) FD(fd int) string { return d.Path("fd/" + strconv.Itoa(fd)) }

// Read returns a file's contents. It makes half the system calls of
// os.ReadFile, which counts while a parent is stopped.
func (d Dir) Read(name string) ([]byte, error) {
	fd, err := unix.Open(d.Path(name), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: d.Path(name), Err: err}
	}
	defer unix.Close(fd)
	var b []byte
	for {
		b = slices.Grow(b, 4096)
		n, err := unix.Read(fd, b[len(b):cap(b)])
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, &fs.PathError{Op: "read", Path: d.Path(name), Err: err}
		case n == 0:
			return b, nil
		default:
			b = b[:len(b)+n]
		}
	}
}

// IsShortage reports whether a failure says more of the reader than of the file.
func IsShortage(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM)
}

// Link returns the target of a symbolic link.
func (d Dir) Link(name string) (string, error) { return os.Readlink(d.Path(name)) }

// Numbers returns the entries of a directory such as fd or task, in order.
func (d Dir) Numbers(name string) ([]int, error) {
	entries, err := os.ReadDir(d.Path(name))
	if err != nil {
		return nil, err
	}
	numbers := make([]int, len(entries))
	for i, e := range entries {
		if numbers[i], err = strconv.Atoi(e.Name()); err != nil {
			return nil, fmt.Errorf("%s: %w", d.Path(name), err)
		}
	}
	slices.Sort(numbers)
	return numbers, nil
}

// Children returns the pids of a thread's children.
func (d Dir) Children() ([]int, error) {
	b, err := d.Read("children")
	var pids []int
	for word := range strings.FieldsSeq(string(b)) {
		if pid, err := strconv.Atoi(word); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids, err
}

// Processes returns the pids that a mount of procfs shows, if d is one.
func (d Dir) Processes() iter.Seq[int] {
	return func(yield func(int) bool) {
		entries, _ := os.ReadDir(string(d))
		for _, e := range entries {
			if pid, err := strconv.Atoi(e.Name()); err == nil && !yield(pid) {
				return
			}
		}
	}
}

// Record is a file of "key: value" lines, such as status or an fdinfo. Its
// accessors return zero for what they can't read, and leave the error for Err.
type Record struct {
	path   string
	values map[string]string
	err    error
}

// Record reads a file of "key: value" lines.
func (d Dir) Record(name string) *Record {
	b, err := d.Read(name)
	r := &Record{path: d.Path(name), values: make(map[string]string), err: err}
	for line := range strings.Lines(string(b)) {
		if key, value, ok := strings.Cut(line, ":"); ok {
			r.values[strings.TrimSpace(key)] = strings.TrimSpace(value)
		}
	}
	return r
}

// Err returns the first error in reading the file or a value.
func (r *Record) Err() error { return r.err }

// Has reports whether the file has a key.
func (r *Record) Has(key string) bool {
	_, ok := r.values[key]
	return ok
}

// Text returns a value as it stands.
func (r *Record) Text(key string) string {
	if !r.Has(key) && r.err == nil {
		r.err = fmt.Errorf("%s has no %s", r.path, key)
	}
	return r.values[key]
}

// Numbers returns a value that is a list of numbers in the given base.
func (r *Record) Numbers(key string, base int) []uint64 {
	var numbers []uint64
	for word := range strings.FieldsSeq(r.Text(key)) {
		n, err := strconv.ParseUint(word, base, 64)
		if err != nil && r.err == nil {
			r.err = fmt.Errorf("%s: %s: %w", r.path, key, err)
		}
		numbers = append(numbers, n)
	}
	return numbers
}

// Number returns the last number of a value. Of NSpid, that is the id in the
// process's own namespace.
func (r *Record) Number(key string, base int) uint64 {
	numbers := r.Numbers(key, base)
	if len(numbers) == 0 {
		if r.err == nil {
			r.err = fmt.Errorf("%s: %s is empty", r.path, key)
		}
		return 0
	}
	return numbers[len(numbers)-1]
}

// Stat is the stat file.
type Stat struct {
	Name  string
	State byte
	// Field is numbered as in proc(5). Negative values read as zero.
	Field [53]uint64
}

// StartTime tells a process from a later one with its pid.
func (s *Stat) StartTime() uint64 { return s.Field[22] }

// Parent returns the parent's pid, or 0 if that is outside the namespace.
func (s *Stat) Parent() int { return int(s.Field[4]) }

// Terminal returns the device of the controlling terminal, or 0.
func (s *Stat) Terminal() uint64 { return s.Field[7] }

// Foreground returns the process group that has that terminal, or 0.
func (s *Stat) Foreground() int { return int(s.Field[8]) }

// Threads counts a zombie's main thread too.
func (s *Stat) Threads() int { return int(s.Field[20]) }

// ExitSignal is what the parent gets when the process ends.
func (s *Stat) ExitSignal() int { return int(s.Field[38]) }

// Stat reads the stat file.
func (d Dir) Stat() (*Stat, error) {
	b, err := d.Read("stat")
	if err != nil {
		return nil, err
	}
	// The name may hold anything, parentheses too.
	open, closed := bytes.IndexByte(b, '('), bytes.LastIndexByte(b, ')')
	words := strings.Fields(string(b[closed+1:]))
	s := new(Stat)
	if open < 0 || closed < open || 3+len(words) < len(s.Field) {
		return nil, fmt.Errorf("%s is malformed", d.Path("stat"))
	}
	s.Name, s.State = string(b[open+1:closed]), words[0][0]
	for i := 4; i < len(s.Field); i++ {
		s.Field[i], _ = strconv.ParseUint(words[i-3], 10, 64)
	}
	return s, nil
}

// Limits returns the resource limits, by their numbers. Unlike prlimit, this
// needs no CAP_SYS_RESOURCE for a process of another user.
func (d Dir) Limits() ([]unix.Rlimit, error) {
	b, err := d.Read("limits")
	if err != nil {
		return nil, err
	}
	const nameWidth = 26
	_, table, _ := strings.Cut(strings.ReplaceAll(string(b), "unlimited", "18446744073709551615"), "\n")
	var limits []unix.Rlimit
	for line := range strings.Lines(table) {
		var l unix.Rlimit
		if _, err := fmt.Sscan(line[min(len(line), nameWidth):], &l.Cur, &l.Max); err != nil {
			return nil, fmt.Errorf("%s: line %q: %w", d.Path("limits"), line, err)
		}
		limits = append(limits, l)
	}
	return limits, nil
}
