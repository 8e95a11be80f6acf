package transport

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

// checkSound checks a decoded set by other means than checkSet's.
func checkSound(t *testing.T, set span.Set) {
	t.Helper()
	var rebuilt span.Set
	rebuilt.Add(set...)
	if !slices.Equal(set, rebuilt) || set.Len()%span.PageSize != 0 {
		t.Errorf("accepted the set %v", set)
	}
}

func FuzzRequest(f *testing.F) {
	for k := kindManifest; k <= kindReclaim; k++ {
		req := request{kind: k, duration: time.Minute, layer: 1, pages: span.Set{{Start: 0, End: 0x1000}, {Start: 0x2000, End: 0x4000}}}
		f.Add(byte(k), req.encode())
	}
	f.Fuzz(func(t *testing.T, k byte, body []byte) {
		req, err := decodeRequest(kind(k), body)
		if err != nil {
			return
		}
		checkSound(t, req.pages)
		if req.pages.Len() > MaxRead || !bytes.Equal(req.encode(), body) {
			t.Errorf("accepted %+v", req)
		}
	})
}

func FuzzReply(f *testing.F) {
	f.Add((&Manifest{Read: onePage, Written: onePage, Expires: time.Now()}).encodeHead())
	f.Add(append(appendTime(nil, time.Time{}), codeOf(ref.ErrExpired)))
	f.Add(encodeFailure(ref.ErrUnknown))
	f.Fuzz(func(t *testing.T, body []byte) {
		if m, err := decodeManifest(body); err == nil {
			checkSound(t, m.Read)
			checkSound(t, m.Written)
			if again := append(m.encodeHead(), m.Descriptor...); !bytes.Equal(again[8:], body[8:]) {
				t.Errorf("accepted %+v", m)
			}
		}
		if s, err := decodeStatus(body); err == nil && (len(body) != statusSize || (s.Gone == nil) != (body[8] == 0)) {
			t.Errorf("accepted %+v", s)
		}
		if text := decodeFailure(body).Error(); strings.ContainsAny(text, "\x00\x1b\r\n") {
			t.Errorf("accepted %q", text)
		}
	})
}
