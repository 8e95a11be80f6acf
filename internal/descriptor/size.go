package descriptor

import (
	"fmt"
	"reflect"
	"sync"
)

// One byte of CBOR can stand for a whole Thread, so the size of the bytes is no bound
// on the memory that they decode to. What Encode writes grows at most 24 times.
const (
	maxEncoded = 256 << 20
	maxDecoded = 1 << 30
	maxGrowth  = 32
)

// checkSize weighs CBOR before any of it is decoded.
func checkSize(b []byte) error {
	const cure = "; the parent must have fewer mappings, files or threads"
	if len(b) > maxEncoded {
		return fmt.Errorf("the descriptor has %d bytes, and the limit is %d MiB"+cure, len(b), maxEncoded>>20)
	}
	switch size := decodedSize(b); {
	case size > maxGrowth*uint64(len(b)):
		return fmt.Errorf("the descriptor is damaged: its lists would take over %d times its size in memory", maxGrowth)
	case size > maxDecoded:
		return fmt.Errorf("the descriptor's lists take %d bytes of memory, and the limit is %d MiB"+cure, size, maxDecoded>>20)
	}
	return nil
}

// decodedSize adds up the lists, each of which follows the name of its field. It
// stops at what the decoder refuses before it allocates.
func decodedSize(b []byte) (size uint64) {
	const bytes, text, array, pairs = 2, 3, 4, 5 // CBOR's major types
	sizes := entrySizes()
	for name := []byte(nil); len(b) > 0; {
		major, n := b[0]>>5, uint64(b[0]&31)
		if b = b[1:]; n >= 24 { // The number follows.
			width := 1 << (n - 24)
			if width > min(8, len(b)) {
				break
			}
			for n = 0; width > 0; width-- {
				n, b = n<<8|uint64(b[0]), b[1:]
			}
		}
		switch {
		case major < bytes || major > pairs:
		case n > uint64(len(b)):
			return size
		case major == bytes || major == text:
			name, b = b[:n], b[n:]
			continue
		case major == array:
			size += n * sizes[string(name)]
		}
		name = nil
	}
	return size
}

// entrySizes has, by their names, the size of an entry of the fields that are lists.
var entrySizes = sync.OnceValue(func() map[string]uint64 {
	sizes := make(map[string]uint64)
	var visit func(name string, t reflect.Type)
	visit = func(name string, t reflect.Type) {
		switch t.Kind() {
		case reflect.Slice:
			sizes[name] = max(sizes[name], uint64(t.Elem().Size()))
			visit(name, t.Elem())
		case reflect.Pointer:
			visit(name, t.Elem())
		case reflect.Struct:
			for field := range t.Fields() {
				visit(field.Name, field.Type)
			}
		}
	}
	visit("", reflect.TypeFor[Descriptor]())
	return sizes
})
