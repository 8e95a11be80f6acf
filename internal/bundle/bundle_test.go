package bundle

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/opencontainers/runc/libcontainer/utils"
	"github.com/opencontainers/runtime-spec/specs-go"
)

const minimal = `{"hostname": "é", "process": {"cwd": "/", "args": ["sh"]}}`

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestLoad(t *testing.T) {
	for name, c := range map[string]struct{ text, wantErr string }{
		"plain":             {text: minimal},
		"marked UTF-8":      {text: "\ufeff" + minimal},
		"marked UTF-16LE":   {text: inUTF16(binary.LittleEndian, "\ufeff"+minimal)},
		"marked UTF-16BE":   {text: inUTF16(binary.BigEndian, "\ufeff"+minimal)},
		"unmarked UTF-16LE": {text: inUTF16(binary.LittleEndian, minimal)},
		"empty":             {"\n", "is empty"},
		"null":              {"null", "config cannot be null"},
		"syntax":            {"{\n\n,}", "config.json: line 3"},
		"no-break space":    {"{\n\u00a0}", "line 2 has a no-break space"},
		"no process":        {"{}", "process property must not be empty"},
		"relative cwd":      {`{"process": {"cwd": "x"}}`, "Cwd must be an absolute path"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			if err := os.WriteFile(filepath.Join(dir, ConfigFile), []byte(c.text), 0o600); err != nil {
				t.Fatal(err)
			}
			spec, err := Load(dir)
			if c.wantErr != "" {
				if err == nil || !strings.Contains(err.Error(), c.wantErr) {
					t.Fatalf("got error %v, want %q", err, c.wantErr)
				}
			} else if err != nil || spec.Hostname != "é" {
				t.Fatalf("got %+v, %v", spec, err)
			}
		})
	}
}

func TestConfigIgnoresTheWorkingDirectory(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	spec := &specs.Spec{
		Root:        &specs.Root{Path: "rootfs"},
		Annotations: map[string]string{"bundle": "/elsewhere", "k": "v"},
		Mounts: []specs.Mount{
			{Source: "data", Destination: "/data", Options: []string{"rbind"}},
			{Source: "proc", Destination: "/proc", Type: "proc"},
		},
	}
	check := func() {
		t.Helper()
		config, err := Config(dir, "id", spec, Options{})
		if err != nil {
			t.Fatal(err)
		}
		label, annotations := utils.Annotations(config.Labels)
		got := [...]string{label, annotations["k"], config.Rootfs, config.Mounts[0].Source, config.Mounts[1].Source, spec.Root.Path, spec.Mounts[0].Source}
		want := [...]string{dir, "v", dir + "/rootfs", dir + "/data", "proc", "rootfs", "data"}
		if got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	cwd := t.TempDir()
	t.Chdir(cwd)
	check()
	if err := os.Remove(cwd); err != nil {
		t.Fatal(err)
	}
	check()
}
