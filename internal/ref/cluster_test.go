package ref

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func savedKey(t testing.TB) (key *ClusterKey, path, text string) {
	t.Helper()
	key, path = NewClusterKey(), filepath.Join(t.TempDir(), "key")
	if err := key.Save(path); err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return key, path, string(data)
}

func loadText(t *testing.T, text string) (*ClusterKey, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return LoadClusterKey(path)
}

func TestSaveNeverOverwrites(t *testing.T) {
	key, path, _ := savedKey(t)
	if err := NewClusterKey().Save(path); !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
	got, err := LoadClusterKey(path)
	if err != nil || got.Derive("a") != key.Derive("a") {
		t.Errorf("the first key is lost: %v", err)
	}
	if key.Derive("a") == key.Derive("b") {
		t.Error("two purposes share a key")
	}
}

func TestLoadCopesWithEditors(t *testing.T) {
	key, _, text := savedKey(t)
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	wide := strings.Join(strings.Split(crlf, ""), "\x00")
	for form, text := range map[string]string{
		"no newline": strings.TrimSpace(text),
		"newlines":   text + "\n\n",
		"UTF-8 mark": "\xef\xbb\xbf" + crlf,
		"UTF-16LE":   "\xff\xfe" + wide + "\x00",
		"UTF-16BE":   "\xfe\xff\x00" + wide,
	} {
		if got, err := loadText(t, text); err != nil || got.Derive("a") != key.Derive("a") {
			t.Errorf("%s: not the same key: %v", form, err)
		}
	}
}

func TestLoadNamesTheCause(t *testing.T) {
	key, path, text := savedKey(t)
	for text, want := range map[string]string{
		"\n":                                   "empty",
		text[19:]:                              "does not begin with",
		text[:60]:                              "41 characters",
		strings.Replace(text, "-1:", "-2:", 1): "version 2",
	} {
		_, err := loadText(t, text)
		if err == nil || !strings.Contains(err.Error(), want) || leaks(err.Error(), key.secrets()[0]) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := LoadClusterKey(path + ".missing"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
	if err := os.Chmod(path, 0o640); err != nil {
		t.Fatal(err)
	}
	if _, err := LoadClusterKey(path); err == nil || !strings.Contains(err.Error(), "chmod 600 "+path) {
		t.Errorf("got %v", err)
	}
}

func FuzzClusterKey(f *testing.F) {
	_, _, text := savedKey(f)
	f.Add([]byte(text))
	f.Fuzz(func(t *testing.T, text []byte) {
		key, err := parseClusterKey(text)
		if err != nil {
			return
		}
		if !leaks(string(narrow(text)), key.secrets()[0]) {
			t.Errorf("%q gave a key that is not in it", text)
		}
		if again, err := parseClusterKey(encodeKeys(key.secrets())); err != nil || !slices.Equal(again.secrets(), key.secrets()) {
			t.Errorf("%q is other keys once it is saved: %v", text, err)
		}
	})
}
