package descriptor

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Filter is a seccomp filter that the program itself loaded.
type Filter struct {
	BPF []byte
	Log bool `cbor:",omitempty"`
}

// CommonFilters counts the filters with which those of every thread begin.
func (p *Process) CommonFilters() int {
	first := p.Threads[0].Filters
	common := len(first)
	for i := range p.Threads {
		n, own := 0, p.Threads[i].Filters
		for n < min(common, len(own)) && own[n] == first[n] {
			n++
		}
		common = n
	}
	return common
}

// LoadFlags returns the flags with which a child's thread loads its nth filter.
//
// The main thread loads the common ones for all: a later TSYNC by the program
// needs them to be the very same. What a filter did to speculation is in Settings.
func (p *Process) LoadFlags(t *Thread, n, common int) uint64 {
	flags := uint64(unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW)
	if n < common && len(p.Threads) > 1 {
		flags |= unix.SECCOMP_FILTER_FLAG_TSYNC
	}
	if p.Filters[t.Filters[n]].Log {
		flags |= unix.SECCOMP_FILTER_FLAG_LOG
	}
	return flags
}

func (p *Process) validateFilters() error {
	for _, f := range p.Filters {
		if n := len(f.BPF); n == 0 || n%unix.SizeofSockFilter != 0 || n > unix.BPF_MAXINSNS*unix.SizeofSockFilter {
			return errors.New("a seccomp filter has a bad length")
		}
	}
	for i := range p.Threads {
		for _, f := range p.Threads[i].Filters {
			if f < 0 || f >= len(p.Filters) {
				return fmt.Errorf("there is no seccomp filter %d", f)
			}
		}
	}
	return nil
}
