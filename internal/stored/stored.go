// Package stored lets tests hold a stored format to what was released. It imports
// only ledger.
//
// A sample is a file in the calling package's testdata. One that ends in .b64 is
// gzip in base64, after lines of comment. `make record` writes a sample anew if its
// format has only gained fields, and never if it has lost or changed one.
package stored

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Recording reports whether `make record` runs the test.
func Recording() bool { return os.Getenv("RUNM_TEST_RECORD") != "" }

// Read returns a sample's bytes.
func Read(t *testing.T, name string) []byte {
	t.Helper()
	b, err := os.ReadFile(filepath.Join("testdata", name))
	must(t, err)
	if !strings.HasSuffix(name, ".b64") {
		return b
	}
	b = regexp.MustCompile(`(?m)^#.*`).ReplaceAll(b, nil)
	unzipped, err := gzip.NewReader(base64.NewDecoder(base64.StdEncoding, bytes.NewReader(b)))
	must(t, err)
	b, err = io.ReadAll(unzipped)
	must(t, err)
	return b
}

func write(t *testing.T, name string, b []byte) {
	t.Helper()
	if strings.HasSuffix(name, ".b64") {
		var zipped bytes.Buffer
		w := gzip.NewWriter(&zipped)
		_, err := w.Write(b)
		must(t, errors.Join(err, w.Close()))
		b = []byte("# Written by `make record`. To read it: sed '/^#/d' | base64 -d | gunzip\n")
		for line := range slices.Chunk(base64.StdEncoding.AppendEncode(nil, zipped.Bytes()), 76) {
			b = append(append(b, line...), '\n')
		}
	}
	must(t, os.MkdirAll("testdata", 0o755))
	must(t, os.WriteFile(filepath.Join("testdata", name), b, 0o644))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
