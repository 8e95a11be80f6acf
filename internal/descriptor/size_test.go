package descriptor

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed/cost"
)

// withList returns a descriptor whose one field is a list of n equal entries.
func withList(field string, n int, entry string) []byte {
	b := append([]byte(magic), version, 0xa1, 0x40|byte(len(field)))
	b = binary.BigEndian.AppendUint32(append(append(b, field...), 0x9a), uint32(n))
	return append(b, bytes.Repeat([]byte(entry), n)...)
}

func TestTooMuchIsRefusedBeforeItIsDecoded(t *testing.T) {
	const empty, n = "\xa0", 1 << 20
	list := withList("Processes", n, empty)
	respelled := func(old, with string) []byte { return bytes.Replace(list, []byte(old), []byte(with), 1) }
	padded := func(b []byte, size int) []byte { return append(make([]byte, 0, size), b...)[:size] }
	for _, c := range []struct {
		input []byte
		want  string
	}{
		{list, "over 32 times its size"},
		{respelled("\x49Processes", "\x69Processes"), "over 32 times its size"},
		{respelled("\x49Processes", "\x58\x09Processes"), "over 32 times its size"},
		{respelled("Processes", "processes"), "unknown field"},
		{respelled("Processes", "Processes\xd8\x64"), "tag"},
		{append(respelled("\x9a\x00\x10\x00\x00", "\x9f"), 0xff), "indefinite"},
		{padded(withList("Processes", 4*n, empty), 64*n), "the limit is 1024 MiB"},
		{padded(list, maxEncoded+n), "the limit is 256 MiB"},
	} {
		var err error
		if cost.AtMost(t, 0, func() { _, err = Decode(c.input) }); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q gave %v, want %q", c.input, err, c.want)
		}
	}
}

// These grow the most of all that a parent can have.
func TestShortEntriesAreNotTakenForDamage(t *testing.T) {
	const n = 100_000
	d := sample()
	d.Parent.Args, d.Pipes[0].Buffered = make([]string, n), slices.Repeat([][]byte{{}}, n)
	if _, err := Decode(encode(t, d)); err != nil {
		t.Error(err)
	}
}
