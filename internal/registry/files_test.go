package registry

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func TestCertificatesFromWindows(t *testing.T) {
	for _, e := range []encoding.Encoding{unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)} {
		c := configFor(t, secure)
		for _, path := range []*string{&c.CAFile, &c.CertFile, &c.KeyFile, &c.PasswordFile} {
			text, err := os.ReadFile(*path)
			check(t, err)
			saved, err := e.NewEncoder().String(strings.ReplaceAll(string(text), "\n", "\r\n"))
			check(t, err)
			*path = writeFile(t, saved)
		}
		openWith(t, c, testTiming())
	}
}
