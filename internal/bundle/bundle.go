// Package bundle reads an OCI bundle and turns it into libcontainer's terms.
//
// The daemon handles many bundles at once, so nothing here changes the
// process's working directory or resolves a bundle's paths against it. The
// package imports libcontainer and the runtime specification, and of runm only
// osthread and ref.
package bundle

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"unicode/utf16"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// ConfigFile is the name of a bundle's configuration.
const ConfigFile = "config.json"

// Load reads and validates the configuration of the bundle in dir.
func Load(dir string) (*specs.Spec, error) {
	path := filepath.Join(dir, ConfigFile)
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("JSON specification file %s not found", path)
	}
	if err != nil {
		return nil, err
	}
	var spec *linuxSpec
	if err := Decode(data, &spec); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if spec == nil {
		return nil, errors.New("config cannot be null")
	}
	if err := ValidateProcess(spec.Process); err != nil {
		return nil, err
	}
	return &spec.Spec, nil
}

// linuxSpec hides the sections for other platforms, which libcontainer ignores.
// Otherwise encoding/json would study all their types in every run.
type linuxSpec struct {
	specs.Spec
	Solaris json.RawMessage `json:"solaris,omitempty"`
	Windows json.RawMessage `json:"windows,omitempty"`
	VM      json.RawMessage `json:"vm,omitempty"`
	ZOS     json.RawMessage `json:"zos,omitempty"`
	FreeBSD json.RawMessage `json:"freebsd,omitempty"`
}

// Decode parses the JSON value at the start of data into v. It takes a
// byte-order mark and UTF-16, as editors on Windows write them, and gives the
// line of a syntax error.
func Decode(data []byte, v any) error {
	data = toUTF8(data)
	if len(bytes.TrimSpace(data)) == 0 {
		return errors.New("unexpected EOF: the file is empty")
	}
	err := json.NewDecoder(bytes.NewReader(data)).Decode(v)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		before := data[:min(int(syntax.Offset), len(data))]
		return fmt.Errorf("line %d: %w", 1+bytes.Count(before, []byte("\n")), err)
	}
	return err
}

// toUTF8 needs no byte-order mark: JSON opens with an ASCII character, so a
// zero in the first two bytes gives UTF-16 away.
func toUTF8(data []byte) []byte {
	var order binary.ByteOrder
	switch {
	case len(data) < 2:
	case data[0] == 0xff && data[1] == 0xfe, data[0] != 0 && data[1] == 0:
		order = binary.LittleEndian
	case data[0] == 0xfe && data[1] == 0xff, data[0] == 0 && data[1] != 0:
		order = binary.BigEndian
	}
	if order != nil {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		data = []byte(string(utf16.Decode(units)))
	}
	return bytes.TrimPrefix(data, []byte("\ufeff"))
}
