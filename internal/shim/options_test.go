package shim

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/containerd/containerd/api/types/runc/options"
	generic "github.com/containerd/containerd/api/types/runtimeoptions/v1"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
)

func TestOptionsOfEveryKindNameRunm(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PATH", dir)
	runm, file := writeFile(t, dir, "runm", ""), writeFile(t, dir, "options.toml", `Root = "/run/file"`)

	for name, c := range map[string]struct {
		given *anypb.Any
		want  *options.Options
	}{
		"none":           {nil, &options.Options{BinaryName: runm}},
		"empty":          {wrap(t, "runtimeoptions.v1.Options", &generic.Options{}), &options.Options{BinaryName: runm}},
		"runc's":         {wrap(t, "containerd.runc.v1.Options", &options.Options{IoUid: 7}), &options.Options{BinaryName: runm, IoUid: 7}},
		"another binary": {wrap(t, "containerd.runc.v1.Options", &options.Options{BinaryName: "/opt/runm"}), &options.Options{BinaryName: "/opt/runm"}},
		"a table": {
			wrap(t, "runtimeoptions.v1.Options", &generic.Options{ConfigBody: []byte("SystemdCgroup = true")}),
			&options.Options{BinaryName: runm, SystemdCgroup: true},
		},
		"a file": {
			wrap(t, "cri.runtimeoptions.v1.Options", &generic.Options{ConfigPath: file}),
			&options.Options{BinaryName: runm, Root: "/run/file"},
		},
	} {
		if got, err := runmOptions(c.given); err != nil || !proto.Equal(got, c.want) {
			t.Errorf("%s: got %v, %v; want %v", name, got, err, c.want)
		}
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for want, given := range map[string]*anypb.Any{
		"runm is neither beside":     nil,
		"unknown type other.Options": wrap(t, "other.Options", &options.Options{IoUid: 7}),
		"/missing.toml":              wrap(t, "runtimeoptions.v1.Options", &generic.Options{ConfigPath: "/missing.toml"}),
		"toml:":                      wrap(t, "runtimeoptions.v1.Options", &generic.Options{ConfigBody: []byte("Root =")}),
	} {
		if _, err := runmOptions(given); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestTheCgroupsPathTellsTheDriver(t *testing.T) {
	for path, want := range map[string]bool{
		"":                                 false,
		"/kubepods/pod/web":                false,
		"/a:b:c":                           false,
		"system.slice:nerdctl:web":         true,
		"kubepods.slice:cri-containerd:id": true,
	} {
		bundle := t.TempDir()
		writeFile(t, bundle, "config.json", `{"linux": {"cgroupsPath": "`+path+`"}}`)
		if got, err := namesSystemdUnit(bundle); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", path, got, err, want)
		}
	}
}

func TestFilesMayBeSavedAsOnWindows(t *testing.T) {
	inUTF16 := func(text string) string {
		return "\xff\xfe" + strings.Join(strings.Split(text+"\r\n", ""), "\x00") + "\x00"
	}
	dir := t.TempDir()
	writeFile(t, dir, "config.json", inUTF16(`{"linux": {"cgroupsPath": "system.slice:nerdctl:web"}}`))
	if unit, err := namesSystemdUnit(dir); err != nil || !unit {
		t.Errorf("the bundle names a unit: %v, %v", unit, err)
	}
	file := writeFile(t, dir, "options.toml", inUTF16(`BinaryName = "/opt/runm"`))
	if got, err := runmOptions(wrap(t, "runtimeoptions.v1.Options", &generic.Options{ConfigPath: file})); err != nil || got.BinaryName != "/opt/runm" {
		t.Errorf("the options are %v, %v", got, err)
	}
}

func wrap(t *testing.T, name string, message proto.Message) *anypb.Any {
	t.Helper()
	value, err := proto.Marshal(message)
	if err != nil {
		t.Fatal(err)
	}
	return &anypb.Any{TypeUrl: name, Value: value}
}

func writeFile(t *testing.T, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(text), 0o755); err != nil {
		t.Fatal(err)
	}
	return path
}
