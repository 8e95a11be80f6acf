package transport

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/testbed/cost"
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
	for k := kindJoin; k <= kindGrant; k++ {
		req := request{kind: k, holder: Holder{Lease: time.Minute, Addr: "a:1", Read: onePage}, charge: charge{Status: Status{Keepers: []Keeper{{Addr: "a:1"}}}}, read: Read{Layer: 1, Pages: span.Set{{End: 0x1000}, {Start: 0x2000, End: 0x4000}}}}
		f.Add(byte(k), req.encode())
	}
	f.Fuzz(func(t *testing.T, k byte, body []byte) {
		var req request
		var err error
		if cost.AtMost(t, 200*len(body), func() { req, err = decodeRequest(kind(k), body) }); err != nil {
			return
		}
		checkSound(t, req.read.Pages)
		checkSound(t, req.holder.Read)
		again, err := decodeRequest(kind(k), req.encode())
		if req.read.Pages.Len() > MaxRead || err != nil || !bytes.Equal(again.encode(), req.encode()) {
			t.Errorf("accepted %+v", req)
		}
	})
}

func FuzzReply(f *testing.F) {
	f.Add((&Manifest{Read: onePage, Written: onePage}).encodeHead())
	f.Add(appendMessage(nil, &Status{Expired: true, Keepers: []Keeper{{Addr: "a:1"}}}))
	f.Add(append(appendMessage(nil, &Status{Sources: []string{"a:1"}}), (&Manifest{Read: onePage}).encodeHead()...))
	f.Add(encodeFailure(ref.ErrUnknown))
	opening := Opening{Pages: span.Set{{End: 3 * span.PageSize}}, KeySize: 2 * span.PageSize, Keys: []uint32{7, 8}}
	f.Add((&Grant{Opening: opening, Size: 9000}).encode())
	f.Add((&Offer{Layers: []Opening{opening, {}}}).Encode())
	f.Add((&Ticket{Addr: netip.MustParseAddrPort("192.0.2.1:9")}).encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		cost.AtMost(t, 200*len(body), func() {
			_, _ = DecodeOffer(body)
			_, _ = decodeGrant(body)
			_, _ = decodeWelcome(body)
		})
		if ticket, err := decodeTicket(body); err == nil && !bytes.Equal(ticket.encode(), body) {
			t.Errorf("accepted %+v", ticket)
		}
		if g, err := decodeGrant(body); err == nil && (!bytes.Equal(g.encode(), body) || uint64(g.Size) > g.Pages.Len()) {
			t.Errorf("accepted %+v", g)
		}
		offer, _ := DecodeOffer(body)
		for _, o := range offer.Layers {
			if checkSound(t, o.Pages); len(o.Pages) > 0 && (o.Pages.Len()-1)/o.KeySize >= uint64(len(o.Keys)) {
				t.Errorf("accepted %+v", o)
			}
		}
		if m, err := decodeManifest(body); err == nil {
			checkSound(t, m.Read)
			checkSound(t, m.Written)
			if again := append(m.encodeHead(), m.Descriptor...); !bytes.Equal(again, body) {
				t.Errorf("accepted %+v", m)
			}
		}
		if s, err := decodeStatus(body); err == nil && slices.ContainsFunc(s.Keepers, func(k Keeper) bool { return !strings.Contains(k.Addr, ":") }) {
			t.Errorf("accepted %+v", s)
		}
		if w, err := decodeWelcome(body); err == nil {
			checkSound(t, w.Read)
		}
		if text := decodeFailure(body).Error(); strings.ContainsAny(text, "\x00\x1b\r\n") {
			t.Errorf("accepted %q", text)
		}
	})
}
