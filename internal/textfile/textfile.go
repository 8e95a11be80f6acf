// Package textfile reads the files that people write, however their editors and
// shells have saved them. It imports nothing of runm's.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf16"
)

// MaxConfig is the limit of a config.json, and of the files like it. It is well above
// the 6 MiB of arguments and environment that execve takes.
const MaxConfig = 16 << 20

// Read returns a file of up to limit bytes, as Decode does. Its error is a *fs.PathError.
func Read(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return ReadFrom(f, limit)
}

// ReadFrom is Read for a file that is open. It may be a pipe, or have no end.
func ReadFrom(f *os.File, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if len(data) > limit {
		err = fmt.Errorf("it is over the limit of %d bytes", limit)
	} else if data, err = Decode(data); err == nil {
		return data, nil
	}
	return nil, &fs.PathError{Op: "read", Path: f.Name(), Err: err}
}

// Decode returns text in UTF-8, with no byte-order mark. UTF-16 needs no mark if it
// opens with an ASCII character: a zero in the first two bytes gives it away.
func Decode(data []byte) ([]byte, error) {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(data, []byte("\x00\x00\xfe\xff")):
		return nil, errors.New("it is in UTF-32; save it as UTF-8")
	case len(data) < 2:
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		order = binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		order = binary.BigEndian
	}
	if order != nil {
		// A tool that knows only bytes may have added the last newline.
		if len(data)%2 != 0 && data[len(data)-1] != '\n' {
			return nil, errors.New("it begins in UTF-16, and ends in something else; save it as UTF-8")
		}
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		data = []byte(string(utf16.Decode(units)))
	}
	return bytes.TrimLeft(data, "\ufeff"), nil
}

// Explain adds to a syntax error the first thing in text that no editor shows, and
// that may be its cause.
func Explain(err error, text []byte) error {
	n := 0
	for line := range strings.Lines(string(text)) {
		switch n++; {
		case strings.Contains(line, "\u00a0"):
			return fmt.Errorf("%w (line %d has a no-break space, as from a web page)", err, n)
		case strings.Contains(strings.TrimRight(line, "\r\n"), "\r"):
			return fmt.Errorf("%w (line %d has a CR with no LF)", err, n)
		}
	}
	return err
}
