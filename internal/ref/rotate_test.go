package ref

import (
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// ringOf has a key for each letter.
func ringOf(letters string) *ClusterKey {
	var secrets [][32]byte
	for _, letter := range []byte(letters) {
		secrets = append(secrets, [32]byte{letter})
	}
	return clusterKeyOf(secrets...)
}

func textOf(letters string) string { return string(encodeKeys(ringOf(letters).secrets())) }

func TestSteps(t *testing.T) {
	for _, c := range []struct {
		from        string
		step        Step
		to, refusal string
	}{
		{"a", Add, "a", ""},
		{"abcdefg", Add, "abcdefg", ""},
		{"ab", Promote, "ba", ""},
		{"abc", Promote, "cab", ""},
		{"abc", Retire, "a", ""},
		{"abcdefgh", Add, "", "the most"},
		{"a", Promote, "", "none to promote"},
		{"a", Retire, "", "none to retire"},
		{"ab", "", "", "not a step"},
	} {
		got, err := ringOf(c.from).After(c.step)
		if err != nil || c.refusal != "" {
			if err == nil || c.refusal == "" || !strings.Contains(err.Error(), c.refusal) {
				t.Errorf("%v: got %v", c, err)
			}
			continue
		}
		keys := got.Fingerprints()
		if c.step == Add {
			keys = keys[:len(keys)-1]
		}
		if !slices.Equal(keys, ringOf(c.to).Fingerprints()) {
			t.Errorf("%v: got %v", c, keys)
		}
	}
}

func TestReplace(t *testing.T) {
	k := ringOf("a")
	old := New(k, "node:1")
	for _, c := range []struct {
		ring string
		want error
	}{{"ab", nil}, {"ba", nil}, {"b", ErrForeign}} {
		k.Replace(ringOf(c.ring))
		if err := old.Verify(k); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.ring, err, c.want)
		}
		first := ringOf(c.ring[:1])
		if err := errors.Join(New(k, "").Verify(first), old.Signed(k).Verify(first)); err != nil {
			t.Errorf("%s: the first key does not sign: %v", c.ring, err)
		}
	}
}

func TestLoadSeveralKeys(t *testing.T) {
	crlf := strings.ReplaceAll(textOf("ab"), "\n", "\r\n\r\n")
	wide := strings.Join(strings.Split(crlf, ""), "\x00")
	for _, text := range []string{crlf, "\xff\xfe" + wide + "\x00", "\xfe\xff\x00" + wide, textOf("a") + "\xef\xbb\xbf" + textOf("b")} {
		if k, err := loadText(t, text); err != nil || !slices.Equal(k.secrets(), ringOf("ab").secrets()) {
			t.Errorf("%q: not the same keys: %v", text, err)
		}
	}
	for text, want := range map[string]string{
		textOf("aba"):       "line 3 repeats",
		textOf("abcdefghi"): "9 keys",
		textOf("a") + "\nb": "line 3: it does not begin",
		textOf("a") + strings.Repeat("\n", maxKeyFile) + textOf("b"): "over 4096",
	} {
		if _, err := loadText(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRotateKeepsModeOwnerAndLink(t *testing.T) {
	_, path, _ := savedKey(t)
	link, uid := path+".link", os.Getuid()
	if uid == 0 {
		uid = 1234
	}
	if err := errors.Join(os.Chown(path, uid, -1), os.Chmod(path, 0o400), os.Symlink(path, link)); err != nil {
		t.Fatal(err)
	}
	for _, step := range []Step{Add, Promote, Retire} {
		want, err := Rotate(link, step)
		if err != nil {
			t.Fatal(err)
		}
		if got, err := LoadClusterKey(path); err != nil || !slices.Equal(got.secrets(), want.secrets()) {
			t.Fatalf("%s: the file has other keys: %v", step, err)
		}
		var stat syscall.Stat_t
		if err := syscall.Stat(path, &stat); err != nil || stat.Mode&0o777 != 0o400 || int(stat.Uid) != uid {
			t.Errorf("%s: mode %o, owner %d, %v", step, stat.Mode, stat.Uid, err)
		}
	}
}

func TestKeysMayEndTheirLinesInAnyWay(t *testing.T) {
	text := string(encodeKeys([][32]byte{{1}, {2}}))
	for _, end := range []string{"\r\n", "\r", " \n\n"} {
		if k, err := parseClusterKey([]byte(strings.ReplaceAll(text, "\n", end))); err != nil || len(k.secrets()) != 2 {
			t.Errorf("with %q: %v", end, err)
		}
	}
}
