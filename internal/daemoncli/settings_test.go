package daemoncli

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/runm-project/runm/internal/node"
	"github.com/runm-project/runm/internal/registry"
)

const sample = `version = 1
name = "a" # A comment.
key-file = "cluster.key"
pool-size = 4
cache-size = "1GiB"
lease = "3s"
etcd = ["http://a:1", "http://b:2"]
`

func settingsOf(text []byte) (node.Settings, error) {
	v, err := parseFile(bytes.NewReader(text), "/etc/runm")
	if err != nil {
		return node.Settings{}, err
	}
	return v.settings()
}

func TestFileReadsHoweverItWasSaved(t *testing.T) {
	want := node.Settings{
		Name: "a", KeyFile: "/etc/runm/cluster.key", PoolSize: 4, CacheSize: 1 << 30, Lease: 3 * time.Second,
		Etcd: registry.Config{Endpoints: []string{"http://a:1", "http://b:2"}},
	}
	windows := strings.ReplaceAll(sample, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(sample)
	for _, text := range []string{sample, strings.TrimSpace(sample), windows, "\ufeff" + windows, little, big} {
		if got, err := settingsOf([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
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
		"etcd = [1]":                      "other than text",
		"lease = 30":                      `--lease takes a duration such as 30s, not "30"`,
		`cache-size = "0"`:                "--cache-size takes a size",
		strings.Repeat("#\n", maxFile):    "over the limit",
		"name = 'a'\nname = 'b'\nrdma = ": "name",
	} {
		if _, err := settingsOf([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q gave %v, want %q", text, err, want)
		}
	}
}
