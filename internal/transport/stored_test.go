package transport

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/stored"
)

// Nodes are upgraded one at a time, so each of these must stay what a released one sends.
func TestStoredFramesOpen(t *testing.T) {
	released := make(map[string][]byte)
	for line := range strings.Lines(string(stored.Read(t, "frames.txt"))) {
		name, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		released[name], _ = hex.DecodeString(digits) // The comparison fails then.
	}
	keep := func(name string, value any, encoded []byte, decode func([]byte) (any, error)) {
		if string(encoded) != string(released[name]) {
			t.Errorf("a released runm does not send\n%s %x", name, encoded)
		} else if got, err := decode(released[name]); err != nil || !reflect.DeepEqual(got, value) {
			t.Errorf("%s was read as %+v: %v", name, got, err)
		}
	}

	read, written := span.Set{span.Page(0x1000)}, span.Set{span.Page(0x3000)}
	holder := Holder{
		Node: ref.ID{1}, Serial: 2, Addr: "a:3", Rank: 4, Lease: 5, Keeps: true, Leaving: true, Lost: "a:8",
		Use: true, TTL: 10, Reclaim: true, Read: read, Written: written,
	}
	status := Status{
		Left: 1, TTL: 2, Expired: true, Reclaimed: true, Rank: 5, Sources: []string{"a:6"},
		Keepers: []Keeper{{Addr: "a:1", Rank: 2, Leaving: true}}, Replicas: 8, Claim: []byte{9},
	}
	for name, r := range map[string]request{
		"join": {kind: kindJoin, holder: holder}, "hold": {kind: kindHold, holder: holder},
		"read": {kind: kindRead, read: Read{Layer: 1, Pages: read, Rank: 2}}, "keep": {kind: kindKeep, charge: charge{"ref", status}},
		"link": {kind: kindLink, subject: ref.ID{3}}, "grant": {kind: kindGrant, subject: ref.ID{3}},
	} {
		r.ID, r.Key = ref.ID{1}, ref.Key{2}
		keep(fmt.Sprint(name, "=", r.kind), r, r.encode(), func(b []byte) (any, error) { return decodeRequest(r.kind, b) })
	}

	manifest := Manifest{Descriptor: []byte("descriptor"), Read: read, Written: written}
	keep("status", status, appendMessage(nil, &status), func(b []byte) (any, error) { return decodeStatus(b) })
	joined := append(append(appendMessage(nil, &status), manifest.encodeHead()...), manifest.Descriptor...)
	keep("welcome", welcome{status, manifest}, joined, func(b []byte) (any, error) { return decodeWelcome(b) })
	ticket := Ticket{Link: ref.ID{1}, Token: [16]byte{2}, Addr: netip.MustParseAddrPort("192.0.2.3:4")}
	keep("ticket", ticket, ticket.encode(), func(b []byte) (any, error) { return decodeTicket(b) })
	grant := Grant{Opening: Opening{Pages: span.Set{span.Page(0)}, Address: 0x2000, KeySize: 0x3000, Keys: []uint32{4}}, Size: 5, Digest: [32]byte{6}}
	keep("granted", grant, grant.encode(), func(b []byte) (any, error) { return decodeGrant(b) })
	offer := Offer{Layers: []Opening{grant.Opening}, Manifest: manifest}
	keep("offer", offer, offer.Encode(), func(b []byte) (any, error) { return DecodeOffer(b) })

	if replies := [...]kind{kindDone, kindFailed, kindWorking}; replies != [...]kind{128, 129, 130} {
		t.Errorf("the replies are %d, and a released runm's are not", replies)
	}
	for i, cause := range []error{ref.ErrMalformed, ref.ErrForeign, ref.ErrWrongKey, ref.ErrUnknown, ref.ErrExpired, ref.ErrReclaimed, ErrNoRDMA, ErrNoLink} {
		if body := encodeFailure(cause); int(body[0]) != i+1 {
			t.Errorf("%q is sent as %q", cause, body)
		}
	}
}
