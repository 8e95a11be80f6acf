package ref

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"unicode"
)

const (
	maxName   = 128
	nameSigns = "._-"
)

// Trim drops what comes along with a word that is pasted, or read from a file: spaces,
// line ends, and invisible marks such as that of the byte order.
func Trim(word string) string {
	return strings.TrimFunc(word, func(c rune) bool { return unicode.IsSpace(c) || unicode.Is(unicode.Cf, c) })
}

// CheckName reports whether name can be a seed's name, or a scope. A valid name
// is also safe as one element of a path.
func CheckName(name string) error {
	switch {
	case Is(name):
		return fmt.Errorf("%s is a ref, where a name is needed", Redact(name))
	case name == "":
		return errors.New("a name cannot be empty")
	case name == "." || name == "..":
		return fmt.Errorf("%q cannot be a name", name)
	case Trim(name) != name:
		return fmt.Errorf("invalid name %q: it has spaces or invisible marks around it", Redact(name))
	case len(name) > maxName || !madeOf(name, nameSigns):
		return fmt.Errorf("invalid name %q: use 1 to %d letters, digits, '.', '_' or '-'", Redact(name), maxName)
	}
	return nil
}

// madeOf reports whether s has only ASCII letters, digits and the given signs.
func madeOf(s, signs string) bool {
	return !strings.ContainsFunc(s, func(c rune) bool {
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		return !alphanumeric && !strings.ContainsRune(signs, c)
	})
}

// Redact makes any word safe to print. A ref loses its key and a name stays as
// it is. Anything else may be a damaged ref, so it loses whatever could be part
// of a key, along with control characters and excess length.
func Redact(word string) string {
	word = Trim(word)
	public, _, _ := strings.Cut(word, "/")
	if r, err := parsePublic(public); err == nil {
		// A host is free text, where a key may have landed.
		return maskHex(r.String(), 2*len(ID{})+1)
	}
	if len(word) <= maxName && madeOf(word, nameSigns) {
		return maskHex(word, 2*len(Key{}))
	}
	word = strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' {
			return '?'
		}
		return c
	}, maskHex(word, 6))
	if len(word) > maxName {
		return word[:maxName] + "..."
	}
	return word
}

// maskHex replaces each run of at least n hex digits with dots.
func maskHex(s string, n int) string {
	var out strings.Builder
	for s != "" {
		run := len(s) - len(strings.TrimLeft(s, "0123456789abcdefABCDEF"))
		if run >= n {
			out.WriteString("...")
		} else {
			run = max(run, 1)
			out.WriteString(s[:run])
		}
		s = s[run:]
	}
	return out.String()
}

var keyInText = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`(runm\d+:[^\s/]*)/[0-9a-fA-F]+`) })

// RedactAll takes the key out of every ref in a text.
func RedactAll(text string) string {
	if !strings.Contains(text, "runm") {
		return text
	}
	return keyInText().ReplaceAllString(text, "$1")
}
