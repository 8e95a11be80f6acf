package ref

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"io"
	"log/slog"
)

// hidden is printed in place of a secret.
const hidden = "(secret)"

// ID is the public identity of a seed, or of a node that holds one.
type ID [16]byte

// NewID returns a random ID.
func NewID() ID {
	var id ID
	rand.Read(id[:])
	return id
}

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText encodes id as String does.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText is the inverse of MarshalText.
func (id *ID) UnmarshalText(text []byte) error { return unhex(id[:], string(text), "id") }

// Key is a seed's secret. It hides from fmt, slog and JSON, except in an
// unexported field of a struct that is printed whole: fmt calls no methods
// there.
type Key [32]byte

// Equal reports, in constant time, whether the keys are the same.
func (k Key) Equal(other Key) bool { return subtle.ConstantTimeCompare(k[:], other[:]) == 1 }

func (Key) String() string { return hidden }

// Format hides the key from fmt.
func (Key) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, hidden) }

// LogValue hides the key from slog.
func (Key) LogValue() slog.Value { return slog.StringValue(hidden) }

// MarshalText hides the key from JSON.
func (Key) MarshalText() ([]byte, error) { return []byte(hidden), nil }

// unhex fills dst from lower-case hex. Its errors quote none of the text, which
// may be a secret.
func unhex(dst []byte, text, what string) error {
	if len(text) != 2*len(dst) {
		return fmt.Errorf("its %s has %d characters, not %d", what, len(text), 2*len(dst))
	}
	raw, err := hex.DecodeString(text)
	if err != nil || hex.EncodeToString(raw) != text {
		return fmt.Errorf("its %s has characters other than 0-9 and a-f", what)
	}
	copy(dst, raw)
	return nil
}
