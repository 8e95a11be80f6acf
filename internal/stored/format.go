package stored

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"
)

// Format is how a T is stored: a header, and JSON or a series of CBOR values. Its
// fields are stored by their names, so that a mere renaming would break it.
type Format[T any] struct {
	// Header begins every value, and ends in the version: the byte or the digit 1.
	Header string
	Encode func(T) ([]byte, error)
	Decode func([]byte) (T, error)

	// Unframe, if set, returns the values that follow the header, back to back.
	Unframe func([]byte) []byte
}

// Keep requires that the sample of that name opens and loses nothing, that it has
// all of T's fields, and that the same of the next version is refused as such.
func (f Format[T]) Keep(t *testing.T, name string) {
	t.Helper()
	full, err := f.Encode(Full[T]())
	must(t, err)
	if _, err := os.Stat(filepath.Join("testdata", name)); errors.Is(err, os.ErrNotExist) && Recording() {
		write(t, name, full)
	}

	sample := Read(t, name)
	released := f.fields(t, sample)
	value, err := f.Decode(sample)
	must(t, err)
	again, err := f.Encode(value)
	must(t, err)
	if lost := Missing(released, f.fields(t, again)); lost != "" {
		t.Fatalf("%s is what a released runm stores, and this one loses or changes:\n%s", name, lost)
	}
	if added := Missing(f.fields(t, full), released); added != "" && Recording() {
		write(t, name, full)
	} else if added != "" {
		t.Errorf("%s lacks these fields; if they are to be read for ever, run `make record`:\n%s", name, added)
	}

	sample[len(f.Header)-1]++
	if _, err := f.Decode(sample); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("%s, as version 2, gave the error %v", name, err)
	}
}

// Missing returns the lines of want that are not in have.
func Missing(want, have []string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(want), func(line string) bool { return slices.Contains(have, line) }), "\n")
}

// fields returns a line for each value in b, with the keys that lead to it.
func (f Format[T]) fields(t *testing.T, b []byte) []string {
	t.Helper()
	body, ok := bytes.CutPrefix(b, []byte(f.Header))
	if !ok {
		t.Fatalf("%.40q does not begin with %q", b, f.Header)
	}
	if f.Unframe != nil {
		body = f.Unframe(body)
	}
	var tree any
	if json.Unmarshal(b, &tree) == nil || json.Unmarshal(body, &tree) == nil {
		return flatten("", tree)
	}
	var values []any
	for len(body) > 0 {
		var value any
		rest, err := cbor.UnmarshalFirst(body, &value)
		must(t, err)
		values, body = append(values, value), rest
	}
	return flatten("", values)
}

func flatten(path string, tree any) (lines []string) {
	descend := func(key, branch any) { lines = append(lines, flatten(fmt.Sprintf("%s/%v", path, key), branch)...) }
	switch tree := tree.(type) {
	case map[string]any:
		for key, branch := range tree {
			descend(key, branch)
		}
	case map[any]any:
		for key, branch := range tree {
			descend(key, branch)
		}
	case []any:
		for i, branch := range tree {
			descend(i, branch)
		}
	default:
		return []string{fmt.Sprintf("%s = %v", path, tree)}
	}
	slices.Sort(lines)
	return lines
}
