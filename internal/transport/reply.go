package transport

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

const (
	maxDescriptor = 256 << 20
	maxWorkingSet = 1 << 22 // spans, in each of the two sets
	maxManifest   = 2*(4+maxWorkingSet*spanSize) + maxDescriptor
	maxFailure    = 4096
)

func (m *Manifest) check() error {
	if len(m.Descriptor) > maxDescriptor {
		return fmt.Errorf("a descriptor of %d bytes is over the limit of %d", len(m.Descriptor), maxDescriptor)
	}
	if err := errors.Join(checkSet(m.Read, maxWorkingSet), checkSet(m.Written, maxWorkingSet)); err != nil {
		return fmt.Errorf("working set: %w", err)
	}
	return nil
}

// encodeHead returns all that precedes the descriptor, which is sent uncopied.
func (m *Manifest) encodeHead() []byte {
	return span.AppendSet(span.AppendSet(nil, m.Read), m.Written)
}

func decodeManifest(body []byte) (Manifest, error) {
	d := decoder{rest: body}
	m := Manifest{Read: d.set(), Written: d.set()}
	if d.err != nil {
		return Manifest{}, d.err
	}
	m.Descriptor = d.rest
	if err := m.check(); err != nil {
		return Manifest{}, err
	}
	return m, nil
}

// causes lists, by their codes on the wire, the errors that keep their
// identity. Code 0 is any other.
var causes = [...]error{
	1: ref.ErrMalformed,
	2: ref.ErrForeign,
	3: ref.ErrWrongKey,
	4: ref.ErrUnknown,
	5: ref.ErrExpired,
	6: ref.ErrReclaimed,
	7: ErrNoRDMA,
	8: ErrNoLink,
}

func codeOf(err error) byte {
	for code := 1; code < len(causes); code++ {
		if errors.Is(err, causes[code]) {
			return byte(code)
		}
	}
	return 0
}

func causeOf(code byte) error {
	if int(code) >= len(causes) {
		return nil
	}
	return causes[code]
}

// remoteError is a failure that the other node reported in good order.
type remoteError struct {
	text  string
	cause error
}

func (e *remoteError) Error() string { return e.text }
func (e *remoteError) Unwrap() error { return e.cause }

func encodeFailure(err error) []byte {
	body := append([]byte{codeOf(err)}, err.Error()...)
	return body[:min(len(body), maxFailure)]
}

// decodeFailure returns the *remoteError in body, or why there is none.
func decodeFailure(body []byte) error {
	if len(body) == 0 {
		return errShort
	}
	return &remoteError{text: printable(body[1:]), cause: causeOf(body[0])}
}

// printable makes a peer's text fit for a terminal, and for one line of a log.
func printable(text []byte) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsPrint(c) {
			return c
		}
		return ' '
	}, string(text))
}
