package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"testing"

	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/stored"
)

// messages are all that cross the socket. A program that was built with a released
// libmitosis sends them, and a daemon of the last release may have to read them.
type messages struct {
	Container      Container
	DrainRequest   DrainRequest
	Event          Event
	ExamineReply   ExamineReply
	ForkRequest    ForkRequest
	ImportRequest  ImportRequest
	LendReply      LendReply
	LendRequest    LendRequest
	ListReply      ListReply
	NodeInfo       NodeInfo
	OfferReply     OfferReply
	OfferRequest   OfferRequest
	OpenReply      OpenReply
	PrepareReply   PrepareReply
	PrepareRequest PrepareRequest
	RenewRequest   RenewRequest
	ResumeReply    ResumeReply
	ResumeRequest  ResumeRequest
	Seed           Seed
	Terms          confine.Terms
}

func TestStoredMessagesOpen(t *testing.T) {
	type sent struct {
		Envelope envelope
		Body     messages
	}
	stored.Format[sent]{
		Header: "\x01",
		Encode: func(f sent) ([]byte, error) {
			near, far := connPair(t)
			err := near.send(f.Envelope, f.Body, nil)
			near.Close()
			b, readErr := io.ReadAll(far.socket)
			return b, errors.Join(err, readErr)
		},
		Decode: func(b []byte) (f sent, err error) {
			if f.Envelope, _, err = connWith(t, slices.Clone(b)).receive(); err == nil {
				err = json.Unmarshal(f.Envelope.Body, &f.Body)
			}
			return f, err
		},
		Unframe: func(b []byte) []byte { return b[headerSize-1:] },
	}.Keep(t, "messages.b64")

	ops := fmt.Sprintln(Prepare, Examine, Describe, List, Inspect, Renew, Reclaim, Export, Import, Nodes, Drain,
		Stop, Restart, Yield, Reload, Offer, Fork, Open, Resume, Start, Lend)
	if ops != "prepare examine describe list inspect renew reclaim export import nodes drain stop restart yield reload offer fork open resume start lend\n" {
		t.Errorf("a released runm has other names for the requests %s", ops)
	}
	released := []string{"denied", "expired", "foreign", "malformed", "reclaimed", "unknown", "wrong-key"}
	if lost := stored.Missing(released, slices.Collect(maps.Keys(kinds))); lost != "" {
		t.Errorf("these kinds of error are lost:\n%s", lost)
	}
}
