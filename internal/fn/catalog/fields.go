package catalog

import (
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"strings"
	"time"
	"unicode"

	"github.com/runm-project/runm/internal/fn/call"
)

// Fn's limits.
const (
	maxName            = 255
	maxAnnotations     = 100
	maxAnnotationKey   = 128
	maxAnnotationValue = 512
)

// Each function of an app has a copy of the app's config.
const maxConfigKeys, maxConfigBytes = 1024, 64 << 10

// Common is what apps, functions and triggers all have.
type Common struct {
	ID          string      `json:"id"`
	Name        string      `json:"name"`
	Annotations Annotations `json:"annotations,omitempty"`
	CreatedAt   string      `json:"created_at,omitempty"`
	UpdatedAt   string      `json:"updated_at,omitempty"`
}

// SortKey orders a list by name, and is unique.
func (c Common) SortKey() string { return c.Name + "\x00" + c.ID }

func newCommon() Common { return Common{ID: rand.Text(), CreatedAt: now()} }

func now() string { return time.Now().UTC().Format("2006-01-02T15:04:05.000Z07:00") }

// apply takes the annotations of a patch.
func (c *Common) apply(patch Common) (err error) {
	c.UpdatedAt = now()
	c.Annotations, err = c.Annotations.merged(patch.Annotations)
	return err
}

func invalid(format string, args ...any) error {
	return call.Errorf(http.StatusBadRequest, format, args...)
}

// isWord reports whether a name has only letters, digits, - and _.
func isWord(name string) bool {
	return !strings.ContainsFunc(name, func(c rune) bool {
		return !unicode.IsLetter(c) && !unicode.IsNumber(c) && c != '_' && c != '-'
	})
}

// Annotations are for tools, and don't reach the function.
type Annotations map[string]json.RawMessage

// merged returns a copy with a patch, in which an empty string or null deletes.
func (a Annotations) merged(patch Annotations) (Annotations, error) {
	merged := Annotations{}
	maps.Copy(merged, a)
	for key, value := range patch {
		switch {
		case key == "" || strings.ContainsFunc(key, func(c rune) bool { return c <= ' ' || c > '~' }):
			return nil, invalid("Invalid annotation key, annotation keys must be non-empty ascii strings excluding whitespace")
		case len(key) > maxAnnotationKey:
			return nil, invalid("Invalid annotation key length, annotation keys may not be larger than %d bytes", maxAnnotationKey)
		case len(value) > maxAnnotationValue:
			return nil, invalid("Invalid annotation value length, annotation values may not be larger than %d bytes when serialized as JSON", maxAnnotationValue)
		case string(value) == `""` || string(value) == "null":
			delete(merged, key)
		default:
			merged[key] = value
		}
	}
	if len(merged) > maxAnnotations {
		return nil, invalid("Invalid annotation change, new key(s) exceed maximum permitted number of annotations keys (%d)", maxAnnotations)
	}
	return merged, nil
}

// With returns a copy that has a string too.
func (a Annotations) With(key, text string) Annotations {
	with := Annotations{}
	maps.Copy(with, a)
	with[key], _ = json.Marshal(text) // A string always encodes.
	return with
}

// Config is a function's environment.
type Config map[string]string

// merged returns a copy with a patch, in which an empty string deletes.
func (c Config) merged(patch Config) (Config, error) {
	merged := Config{}
	maps.Copy(merged, c)
	for key, value := range patch {
		if key == "" || strings.ContainsAny(key, "=\x00") || strings.Contains(value, "\x00") {
			return nil, invalid("Invalid config %q: it becomes an environment variable, so it needs a name without =, and no NUL", key)
		}
		if merged[key] = value; value == "" {
			delete(merged, key)
		}
	}
	size := 0
	for key, value := range merged {
		size += len(key) + len(value)
	}
	if len(merged) > maxConfigKeys || size > maxConfigBytes {
		return nil, invalid("Invalid config: it may have %d keys, and %d bytes in all; put the rest into a file", maxConfigKeys, maxConfigBytes)
	}
	return merged, nil
}
