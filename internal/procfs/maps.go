package procfs

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// Area is an entry of maps or smaps.
type Area struct {
	span.Span
	Prot   int
	Shared bool
	Offset uint64
	Inode  uint64
	// Name is a path, a label such as [stack], or empty.
	Name string

	// Only smaps has the rest.
	Anonymous, Swap uint64 // bytes
	ProtectionKey   uint64
	flags           string
}

// Flag reports whether the area has one of the two-letter VmFlags.
func (a *Area) Flag(name string) bool { return strings.Contains(a.flags, " "+name+" ") }

// Maps lists a process's mappings.
func (d Dir) Maps() ([]Area, error) { return d.areas("maps") }

// Smaps is Maps with every field, at the cost of a walk over the page tables.
func (d Dir) Smaps() ([]Area, error) { return d.areas("smaps") }

func (d Dir) areas(name string) ([]Area, error) {
	b, err := d.Read(name)
	if err != nil {
		return nil, err
	}
	areas, err := parseAreas(string(b))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", d.Path(name), err)
	}
	return areas, nil
}

func parseAreas(text string) ([]Area, error) {
	var areas []Area
	for line := range strings.Lines(text) {
		line = strings.TrimSuffix(line, "\n")
		first, rest, _ := strings.Cut(line, " ")
		var err error
		switch {
		case !strings.HasSuffix(first, ":"):
			areas = append(areas, Area{})
			err = areas[len(areas)-1].parseHeader(line)
		case len(areas) == 0:
			err = errors.New("it belongs to no mapping")
		default:
			err = areas[len(areas)-1].parseDetail(first, rest)
		}
		if err != nil {
			return nil, fmt.Errorf("line %q: %w", line, err)
		}
	}
	return areas, nil
}

func (a *Area) parseHeader(line string) error {
	f := strings.SplitN(line, " ", 6)
	if len(f) < 5 || len(f[1]) != 4 {
		return errors.New("too short")
	}
	start, end, _ := strings.Cut(f[0], "-")
	var errs [4]error
	a.Start, errs[0] = strconv.ParseUint(start, 16, 64)
	a.End, errs[1] = strconv.ParseUint(end, 16, 64)
	a.Offset, errs[2] = strconv.ParseUint(f[2], 16, 64)
	a.Inode, errs[3] = strconv.ParseUint(f[4], 10, 64)
	for i, prot := range []int{unix.PROT_READ, unix.PROT_WRITE, unix.PROT_EXEC} {
		if f[1][i] != '-' {
			a.Prot |= prot
		}
	}
	a.Shared = f[1][3] == 's'
	if len(f) == 6 {
		a.Name = strings.TrimLeft(f[5], " ")
	}
	return errors.Join(errs[:]...)
}

func (a *Area) parseDetail(key, value string) (err error) {
	number := func(unit uint64) (uint64, error) {
		n, err := strconv.ParseUint(strings.TrimSpace(strings.TrimSuffix(value, "kB")), 10, 64)
		return n * unit, err
	}
	switch key {
	case "Anonymous:":
		a.Anonymous, err = number(1024)
	case "Swap:":
		a.Swap, err = number(1024)
	case "ProtectionKey:":
		a.ProtectionKey, err = number(1)
	case "VmFlags:":
		a.flags = " " + value + " "
	}
	return err
}
