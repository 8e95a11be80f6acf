package capture

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
	"github.com/runm-project/runm/internal/procfs"
	"github.com/runm-project/runm/internal/span"
)

// OpenSSL reseeds its generators when getpid changes, and has no other use for
// the number. A child keeps its pids, so all children would make the same keys.
// In a seed, libcrypto therefore calls forkID in place of getpid. That keeps
// its result in the page that follows it, which every kind of fork wipes.
var forkID = []byte{
	0x8b, 0x05, 0xfa, 0x0f, 0, 0, //    mov  next page, %eax
	0x85, 0xc0, //                      test %eax, %eax
	0x75, 0x0d, //                      jnz  1f
	0x0f, 0x31, //                      rdtsc
	0x0d, 0, 0, 0, 0x40, //             or   $1 << 30, %eax: above any pid
	0x89, 0x05, 0xe9, 0x0f, 0, 0, //    mov  %eax, next page
	0xc3, //                         1: ret
}

// maxLibcryptos bounds the tables that a process can make the daemon read.
const maxLibcryptos = 256

// showForksToOpenSSL changes the seed alone. What a parent has from a seed of
// its own has been changed there.
func (s *addressSpace) showForksToOpenSSL(ctx context.Context, areas []procfs.Area, mem io.ReaderAt) error {
	var libraries []procfs.Area
	for _, a := range areas {
		if isLibcrypto(a) {
			libraries = append(libraries, a)
		}
	}
	if len(libraries) > maxLibcryptos {
		return s.process.refuse(fmt.Sprintf("has mapped libcrypto more than %d times", maxLibcryptos), "unmap some before the prepare")
	}
	slots := slices.DeleteFunc(getpidSlots(libraries, areas, mem), func(slot uint64) bool { return !s.own.Has(slot) })
	if len(slots) == 0 {
		return nil
	}
	s.reset(s.process, "uses OpenSSL, whose random generators a child seeds again")

	// The middle of the widest gap is in nobody's way.
	var taken span.Set
	for i := range areas {
		taken.Add(areas[i].Span)
	}
	gap := slices.MaxFunc(append(taken.Missing(descriptor.AddressSpace), span.Span{}), func(a, b span.Span) int { return cmp.Compare(a.Len(), b.Len()) })
	code := span.Page(gap.Start + gap.Len()/2)
	mappings := &s.process.out.Memory.Mappings
	*mappings = append(*mappings,
		descriptor.Mapping{Span: code, Prot: unix.PROT_READ | unix.PROT_EXEC},
		descriptor.Mapping{Span: code.At(code.End), Prot: unix.PROT_READ | unix.PROT_WRITE, WipeOnFork: true})
	slices.SortFunc(*mappings, func(a, b descriptor.Mapping) int { return cmp.Compare(a.Start, b.Start) })
	s.addOwn(code, false)

	changed := map[span.Span]onePage{code: append(make(onePage, 0, span.PageSize), forkID...)[:span.PageSize]}
	for _, slot := range slots {
		page := span.Page(slot)
		if changed[page] == nil {
			changed[page] = make(onePage, span.PageSize)
			if _, err := mem.ReadAt(changed[page], int64(page.Start)); err != nil {
				return err
			}
		}
		le.PutUint64(changed[page][slot-page.Start:], code.Start)
	}
	for page, data := range changed {
		s.own.Remove(page)
		if err := s.pages.Fill(ctx, span.Set{page.Plus(s.origin)}, data); err != nil {
			return err
		}
	}
	return nil
}

// onePage is the source of a single page.
type onePage []byte

func (p onePage) ReadPages(_ context.Context, _ span.Set, buf []byte) error {
	copy(buf, p)
	return nil
}

// isLibcrypto reports whether an area is the start of that library. Python's
// wheels bring copies, with a hash after the name.
func isLibcrypto(a procfs.Area) bool {
	name := path.Base(a.Name)
	return a.Offset == 0 && (strings.HasPrefix(name, "libcrypto.so") || strings.HasPrefix(name, "libcrypto-"))
}

// getpidSlots returns where each libcrypto keeps the address of getpid.
func getpidSlots(libraries, areas []procfs.Area, mem io.ReaderAt) (slots []uint64) {
	for _, first := range libraries {
		for _, slot := range (library{mem, first.Start}).imports("getpid") {
			if slot%8 == 0 && slices.ContainsFunc(areas, func(a procfs.Area) bool { return a.Inode == first.Inode && !a.Shared && a.Has(slot) }) {
				slots = append(slots, slot)
			}
		}
	}
	return slots
}
