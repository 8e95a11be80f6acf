package procfs

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/span"
)

// The categories of PAGEMAP_SCAN.
const (
	isFile    = 1 << 2
	isPresent = 1 << 3
	isSwapped = 1 << 4
	isGuard   = 1 << 8
)

// scannable returns those that this kernel knows: none before Linux 6.7, and
// guards since 6.15.
var scannable = sync.OnceValue(func() uint64 {
	m, err := Self.Pagemap()
	if err != nil {
		return 0
	}
	defer m.Close()
	for _, known := range []uint64{isFile | isPresent | isSwapped | isGuard, isFile | isPresent | isSwapped} {
		if m.scan(span.Page(0), known, 0, func(span.Span, uint64) {}) == nil {
			return known
		}
	}
	return 0
})

// Private returns the pages of s that are Private, and those that are guards.
// Where the kernel can scan, that takes no time for what was never touched.
func (m *Pagemap) Private(s span.Span) (private, guards span.Set, err error) {
	if scannable() == 0 {
		private, err = m.Find(s, Page.Private)
		return private, nil, err
	}
	err = m.scan(s, scannable()&^isFile, isFile, func(run span.Span, categories uint64) {
		if categories&isGuard != 0 {
			guards.Add(run)
		} else {
			private.Add(run)
		}
	})
	return private, guards, err
}

// Guards returns the pages of s that MADV_GUARD_INSTALL covers.
func (m *Pagemap) Guards(s span.Span) (guards span.Set, err error) {
	if scannable()&isGuard != 0 {
		err = m.scan(s, isGuard, 0, func(run span.Span, _ uint64) { guards.Add(run) })
	}
	return guards, err
}

// scan visits the runs of pages that have any of some categories, and none of others.
func (m *Pagemap) scan(s span.Span, anyOf, noneOf uint64, visit func(run span.Span, categories uint64)) error {
	const request, regionSize = 0xc0606610, 24
	var pinner runtime.Pinner
	pinner.Pin(&m.buf[0])
	defer pinner.Unpin()
	regions := unsafe.Slice((*[3]uint64)(unsafe.Pointer(&m.buf[0])), len(m.buf)/regionSize)

	for !s.Empty() {
		arg := struct { // struct pm_scan_arg
			size, _, start, end, walkEnd, regions, room, _ uint64
			inverted, allOf, anyOf, returned               uint64
		}{
			start: s.Start, end: s.End, regions: uint64(uintptr(unsafe.Pointer(&regions[0]))), room: uint64(len(regions)),
			inverted: noneOf, allOf: noneOf, anyOf: anyOf, returned: anyOf,
		}
		arg.size = uint64(unsafe.Sizeof(arg))
		n, _, errno := unix.Syscall(unix.SYS_IOCTL, m.f.Fd(), request, uintptr(unsafe.Pointer(&arg)))
		if errors.Is(errno, unix.EINTR) {
			continue
		}
		if errno != 0 {
			return fmt.Errorf("scan %s: %w", m.f.Name(), errno)
		}
		for _, r := range regions[:n] {
			visit(span.Span{Start: r[0], End: r[1]}, r[2])
		}
		s.Start = arg.walkEnd
	}
	return nil
}
