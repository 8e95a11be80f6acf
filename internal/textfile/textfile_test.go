package textfile

import (
	"errors"
	"io/fs"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/runm-project/runm/internal/testbed/cost"
)

func TestEndlessFileIsRefusedAtItsLimit(t *testing.T) {
	const limit = 1 << 20
	var err error
	cost.AtMost(t, 4*limit, func() { _, err = Read("/dev/zero", limit) })
	if _, ok := errors.AsType[*fs.PathError](err); !ok || err.Error() != "read /dev/zero: it is over the limit of 1048576 bytes" {
		t.Errorf("got %v", err)
	}
}

func TestOtherEncodingsAreNamed(t *testing.T) {
	for data, want := range map[string]string{
		"\xff\xfe\x00\x00a\x00\x00\x00": "UTF-32",
		"\x00\x00\xfe\xff\x00\x00\x00a": "UTF-32",
		"\xff\xfea\x00b":                "begins in UTF-16",
	} {
		if _, err := Decode([]byte(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", data, err, want)
		}
	}
}

// Text reads the same in every encoding.
func FuzzDecode(f *testing.F) {
	for _, text := range []string{"", "a", "{\"é\": \"😀\"}\r\n", "\xff\xfea\x00\n", "\ufeff\ufeffa"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		cost.AtMost(t, 16*len(text), func() { _, _ = Decode([]byte(text)) })
		if text = "#" + text; !utf8.ValidString(text) || strings.Contains(text, "\x00") {
			return
		}
		for _, e := range []encoding.Encoding{
			unicode.UTF8, unicode.UTF8BOM,
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
			unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		} {
			saved, _ := e.NewEncoder().Bytes([]byte(text))
			if got, err := Decode(saved); string(got) != text {
				t.Errorf("in %v, %q came back as %q, %v", e, text, got, err)
			}
		}
	})
}
