package capture

// #include "errand.h"
import "C"

import (
	"io"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/descriptor"
)

func errandError(result C.long) error {
	if result < 0 {
		return unix.Errno(-result)
	}
	return nil
}

// copyMessages reads the count messages of a POSIX queue, which come to size bytes.
func copyMessages(fd int, count, size, maxSize uint64) (messages []descriptor.IPCMessage, _ error) {
	found, texts := make([]C.struct_errand_message, count), make([]byte, size+maxSize)
	result := C.errand_copy_queue(C.int(fd), &found[0], C.size_t(count), (*C.char)(unsafe.Pointer(&texts[0])), C.size_t(len(texts)))
	for _, m := range found {
		messages = append(messages, descriptor.IPCMessage{Type: uint64(m.priority), Text: append([]byte(nil), texts[:m.size]...)})
		texts = texts[m.size:]
	}
	return messages, errandError(result)
}

// peeked is a message in a socket's queue. data is nil if there was no room for it.
type peeked struct {
	size         int
	data, sender []byte
}

// peekAt reads as much of a socket's queue between two offsets as buf can pass on, and
// leaves it with its usual one.
func peekAt(fd, at, end, usual int, buf []byte) (messages []peeked, _ error) {
	found := make([]C.struct_errand_peeked, 64)
	n := C.errand_peek(C.int(fd), C.int(at), C.int(end), C.int(usual), &found[0], C.size_t(len(found)), (*C.char)(unsafe.Pointer(&buf[0])), C.size_t(len(buf)))
	for i := range found[:max(n, 0)] {
		from := C.GoBytes(unsafe.Pointer(&found[i].from[0]), C.int(len(found[i].from)))
		m := peeked{size: int(found[i].size), sender: nameIn(from, uint32(found[i].from_size))}
		if m.size <= len(buf) {
			m.data, buf = slices.Clone(buf[:m.size]), buf[m.size:]
		}
		messages = append(messages, m)
	}
	return messages, errandError(n)
}

// takesOne reports whether an eventfd that has the given value is a semaphore.
func takesOne(fd int, value uint64) (bool, error) {
	result := C.errand_is_semaphore(C.int(fd), C.uint64_t(value))
	return result == 1, errandError(result)
}

// infoWith returns an fdinfo, but for its first byte, as it is while a word has the given value.
func infoWith(path string, word *uint32, value uint32) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if err := errandError(C.errand_read_with(C.int(f.Fd()), (*C.uint32_t)(word), C.uint32_t(value))); err != nil {
		return nil, err
	}
	return io.ReadAll(f)
}
