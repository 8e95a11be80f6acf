package daemoncli

import (
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"

	"github.com/runm-project/runm/internal/node"
	"github.com/runm-project/runm/internal/registry"
	"github.com/runm-project/runm/internal/testbed/cost"
)

const sample = `version = 1
name = "a" # A comment.
key-file = "cluster.key"
pool-size = 4
cache-size = "1GiB"
lease = "3s"
etcd = ["http://a:1", "http://b:2"]
`

// settingsOf reads text as a file in dir.
func settingsOf(t testing.TB, dir, text string) (node.Settings, error) {
	t.Helper()
	v, path := make(values), filepath.Join(dir, "daemon.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := v.addFile(path, false); err != nil {
		return node.Settings{}, err
	}
	return v.settings()
}

func TestFileReadsHoweverItWasSaved(t *testing.T) {
	dir := t.TempDir()
	want := node.Settings{
		Name: "a", KeyFile: dir + "/cluster.key", PoolSize: 4, CacheSize: 1 << 30, Lease: 3 * time.Second,
		Etcd: registry.Config{Endpoints: []string{"http://a:1", "http://b:2"}},
	}
	windows := strings.ReplaceAll(sample, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(sample)
	padded := strings.NewReplacer(`"a"`, `" a "`, `"cluster.key"`, `" cluster.key"`, "= 1", `= "1"`).Replace(sample)
	for _, text := range []string{sample, strings.TrimSpace(sample), windows, "\ufeff" + windows, little, little[2:], big, padded} {
		if got, err := settingsOf(t, dir, text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v, %v", text, got, err)
		}
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"\n\nlisten = a:1":                "line 3",
		`key_file = "k"`:                  `no setting "key_file"`,
		`config = "other"`:                `no setting "config"`,
		"version = 2":                     "version 2",
		"[etcd]\nuser = 'a'":              "etcd takes text",
		"name = 'a'\rlease = '1s'":        "line 1 has a CR with no LF",
		"etcd = [1]":                      "other than text",
		"lease = 30":                      `--lease takes a duration such as 30s, not "30"`,
		`cache-size = "0"`:                "--cache-size takes a size",
		strings.Repeat("#\n", maxFile):    "over the limit",
		"name = 'a'\nname = 'b'\nrdma = ": "name",
	} {
		if _, err := settingsOf(t, t.TempDir(), text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q gave %v, want %q", text, err, want)
		}
	}
}

// What a file sets is the same when it is written out again.
func FuzzFile(f *testing.F) {
	for _, text := range []string{sample, "", "etcd = [[[]]]", "a.b.c = 1979-05-27", "lease = '1e9h'"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var found values
		var err error
		if cost.AtMost(t, 1000*len(text), func() { found, err = parseFile([]byte(text), "/etc/runm") }); err != nil {
			return
		}
		if s, err := found.settings(); err == nil && (s.Lease < 0 || s.Patience < 0 || int64(s.CacheSize) < 0) {
			t.Errorf("accepted %+v", s)
		}
		written, err := toml.Marshal(found)
		if err != nil {
			t.Fatal(err)
		}
		if again, err := parseFile(written, "/elsewhere"); err != nil || !maps.Equal(again, found) {
			t.Errorf("%q came back as %q, %v", found, again, err)
		}
	})
}
