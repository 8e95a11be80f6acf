package capture

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"io"
	"slices"
)

// libcrypto's largest table has under 500 KiB, and a function has one or
// two entries in the GOT.
const maxTable, maxSlots = 4 << 20, 8

// library is a shared object as it lies in memory. The parent may have put
// anything there: what can't be read is empty.
type library struct {
	mem  io.ReaderAt
	base uint64
}

// readTable reads size bytes of a library as a list of T.
func readTable[T any](l library, addr, size uint64) []T {
	if addr < l.base { // glibc relocates the dynamic section, and musl doesn't.
		addr += l.base
	}
	data := make([]byte, min(size, maxTable))
	if _, err := l.mem.ReadAt(data, int64(addr)); err != nil {
		return nil
	}
	list := make([]T, len(data)/binary.Size(*new(T)))
	_, _ = binary.Decode(data, le, list) // There is enough for the list.
	return list
}

func (l library) dynamic() map[elf.DynTag]uint64 {
	tags := make(map[elf.DynTag]uint64)
	for _, header := range readTable[elf.Header64](l, 0, 64) {
		segments := readTable[elf.Prog64](l, header.Phoff, uint64(header.Phnum)*56)
		i := slices.IndexFunc(segments, func(p elf.Prog64) bool { return elf.ProgType(p.Type) == elf.PT_DYNAMIC })
		if i < 0 {
			break
		}
		for _, entry := range readTable[elf.Dyn64](l, segments[i].Vaddr, segments[i].Filesz) {
			tags[elf.DynTag(entry.Tag)] = entry.Val
		}
	}
	return tags
}

// imports returns the addresses of the GOT's entries for a function.
func (l library) imports(function string) (slots []uint64) {
	const entry = 24 // of a symbol, and of a relocation
	tags := l.dynamic()
	relative := min(tags[elf.DT_RELACOUNT]*entry, tags[elf.DT_RELASZ]) // Those come first, and name nothing.
	// Words are far quicker to decode than structures are.
	relocations := slices.Concat(
		readTable[uint64](l, tags[elf.DT_JMPREL], tags[elf.DT_PLTRELSZ]/entry*entry),
		readTable[uint64](l, tags[elf.DT_RELA]+relative, tags[elf.DT_RELASZ]-relative))
	var last uint64
	for i := 1; i < len(relocations); i += 3 {
		last = max(last, uint64(elf.R_SYM64(relocations[i])))
	}
	symbols := readTable[uint64](l, tags[elf.DT_SYMTAB], (last+1)*entry)
	names := readTable[byte](l, tags[elf.DT_STRTAB], tags[elf.DT_STRSZ])

	for i := 1; i < len(relocations) && len(slots) < maxSlots; i += 3 {
		kind, symbol := elf.R_X86_64(elf.R_TYPE64(relocations[i])), 3*int(elf.R_SYM64(relocations[i]))
		if kind != elf.R_X86_64_JMP_SLOT && kind != elf.R_X86_64_GLOB_DAT || symbol >= len(symbols) {
			continue
		}
		if name := int(uint32(symbols[symbol])); bytes.HasPrefix(names[min(name, len(names)):], []byte(function+"\x00")) {
			slots = append(slots, l.base+relocations[i-1])
		}
	}
	return slots
}
