package stub

import (
	"encoding/binary"

	"github.com/runm-project/runm/internal/span"
)

var le = binary.LittleEndian

// elfImage wraps code in an x86-64 executable that loads it into the page
// below base, with the arena as its bss.
func elfImage(base uint64, code []byte) []byte {
	const (
		headerSize, segmentSize, segments = 64, 56, 3
		codeOffset                        = headerSize + segments*segmentSize

		typeExec, machineAMD64 = 2, 62
		load, gnuStack         = 1, 0x6474e551
		readExec, readWrite    = 5, 6
	)
	text := base - span.PageSize
	fileSize := uint64(codeOffset + len(code))

	b := append(make([]byte, 0, fileSize), "\x7fELF\x02\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00"...)
	b = le.AppendUint32(b, typeExec|machineAMD64<<16)
	b = le.AppendUint32(b, 1)
	b = appendWords(b, text+codeOffset, headerSize, 0)
	b = le.AppendUint32(b, 0)
	for _, v := range []uint16{headerSize, segmentSize, segments, 0, 0, 0} {
		b = le.AppendUint16(b, v)
	}

	// Type and flags, offset, address twice, file size, memory size, alignment.
	b = appendWords(b, load|readExec<<32, 0, text, text, fileSize, fileSize, span.PageSize)
	b = appendWords(b, load|readWrite<<32, 0, base, base, 0, arenaSize, span.PageSize)
	b = appendWords(b, gnuStack|readWrite<<32, 0, 0, 0, 0, 0, 0)
	return append(b, code...)
}

func appendWords(b []byte, words ...uint64) []byte {
	for _, w := range words {
		b = le.AppendUint64(b, w)
	}
	return b
}
