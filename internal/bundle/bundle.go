// Package bundle reads an OCI bundle and turns it into libcontainer's terms.
//
// The daemon handles many bundles at once, so nothing here changes the
// process's working directory or resolves a bundle's paths against it. The
// package imports libcontainer and the runtime specification, and of runm only
// osthread, ref and textfile.
package bundle

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/textfile"
)

// ConfigFile is the name of a bundle's configuration.
const ConfigFile = "config.json"

// Load reads and validates the configuration of the bundle in dir.
func Load(dir string) (*specs.Spec, error) {
	path := filepath.Join(dir, ConfigFile)
	var spec *linuxSpec
	err := ReadJSON(path, &spec)
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("JSON specification file %s not found", path)
	}
	if err != nil {
		return nil, err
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

// ReadJSON parses the value at the start of a file into v. The file may be as
// editors on Windows save it, and a syntax error comes with its line.
func ReadJSON(path string, v any) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return ReadJSONFrom(f, v)
}

// ReadJSONFrom is ReadJSON for a file that is open.
func ReadJSONFrom(f *os.File, v any) error {
	text, err := textfile.ReadFrom(f, textfile.MaxConfig)
	if err != nil {
		return err
	}
	if err := decode(text, v); err != nil {
		return fmt.Errorf("%s: %w", f.Name(), err)
	}
	return nil
}

func decode(text []byte, v any) error {
	if len(bytes.TrimSpace(text)) == 0 {
		return errors.New("unexpected EOF: the file is empty")
	}
	err := json.NewDecoder(bytes.NewReader(text)).Decode(v)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		before := text[:min(int(syntax.Offset), len(text))]
		return fmt.Errorf("line %d: %w", 1+bytes.Count(before, []byte("\n")), textfile.Explain(err, text))
	}
	return err
}
