package transport

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

const (
	// MaxKeepers is the most nodes that keep one seed.
	MaxKeepers = 64
	maxSources = 16

	maxHolder = 256 << 10
	maxStatus = 64 << 10
)

// Holder is what a node that has a seed tells a keeper, which has all of it.
type Holder struct {
	Node ref.ID `cbor:"1,keyasint"`
	// Serial orders a node's messages, which may overtake each other.
	Serial uint64 `cbor:"2,keyasint"`
	// Addr is where it serves the pages that it has, if it does.
	Addr string `cbor:"3,keyasint,omitempty"`
	// Rank is zero until a keeper has given it one.
	Rank uint64 `cbor:"4,keyasint,omitempty"`
	// Lease is how long the keeper must keep the pages for it. Zero lets go.
	Lease time.Duration `cbor:"5,keyasint,omitempty"`

	// Keeps is set if it is a keeper too, and Leaving if it is being drained.
	Keeps   bool `cbor:"6,keyasint,omitempty"`
	Leaving bool `cbor:"7,keyasint,omitempty"`
	// Lost is a source that it could not reach.
	Lost string `cbor:"8,keyasint,omitempty"`

	// Use starts the seed's time to live again, which becomes TTL unless that is zero.
	Use     bool          `cbor:"9,keyasint,omitempty"`
	TTL     time.Duration `cbor:"10,keyasint,omitempty"`
	Reclaim bool          `cbor:"11,keyasint,omitempty"`

	// Read and Written are a working set that its children have recorded.
	Read    span.Set `cbor:"12,keyasint,omitempty"`
	Written span.Set `cbor:"13,keyasint,omitempty"`
}

func (h *Holder) check() error {
	if h.Lease < 0 || h.TTL < 0 {
		return errors.New("a duration is negative")
	}
	var err error
	if h.Addr != "" {
		err = ref.CheckAddr(h.Addr)
	}
	return errors.Join(err, checkSet(h.Read, maxWorkingSet), checkSet(h.Written, maxWorkingSet))
}

// Keeper is a node that has all of a seed: its origin, or a replica.
type Keeper struct {
	Addr    string `cbor:"1,keyasint"`
	Rank    uint64 `cbor:"2,keyasint"`
	Leaving bool   `cbor:"3,keyasint,omitempty"`
}

// Status is a keeper's answer to a holder.
type Status struct {
	// Left is how long the seed lives unless it is used, so that clocks need not agree.
	Left time.Duration `cbor:"1,keyasint"`
	TTL  time.Duration `cbor:"2,keyasint"`
	// Once it has ended no new child may start, but holders still get pages.
	Expired   bool `cbor:"3,keyasint,omitempty"`
	Reclaimed bool `cbor:"4,keyasint,omitempty"`

	// Rank is the holder's. It reads from Sources, the nearest first, and then from Keepers.
	Rank    uint64   `cbor:"5,keyasint,omitempty"`
	Sources []string `cbor:"6,keyasint,omitempty"`
	Keepers []Keeper `cbor:"7,keyasint,omitempty"`

	// Replicas is how many keepers it should have, besides the first.
	Replicas int `cbor:"8,keyasint,omitempty"`
	// Claim is its name in the cluster, for replicas to keep. This package does not read it.
	Claim []byte `cbor:"9,keyasint,omitempty"`
}

// Gone returns nil, ref.ErrExpired or ref.ErrReclaimed.
func (s *Status) Gone() error {
	switch {
	case s.Reclaimed:
		return ref.ErrReclaimed
	case s.Expired:
		return ref.ErrExpired
	}
	return nil
}

func (s *Status) check() (err error) {
	if len(s.Sources) > maxSources || len(s.Keepers) > MaxKeepers || s.Replicas < 0 || s.Replicas >= MaxKeepers {
		return fmt.Errorf("%d sources, %d keepers or %d replicas are over the limit", len(s.Sources), len(s.Keepers), s.Replicas)
	}
	for _, addr := range s.Sources {
		err = errors.Join(err, ref.CheckAddr(addr))
	}
	for _, keeper := range s.Keepers {
		err = errors.Join(err, ref.CheckAddr(keeper.Addr))
	}
	return err
}

// charge asks a node to become a replica.
type charge struct {
	Ref    string `cbor:"1,keyasint"`
	Status Status `cbor:"2,keyasint"`
}

var decoding = sync.OnceValue(func() cbor.DecMode {
	mode, _ := cbor.DecOptions{MaxArrayElements: maxHolder / 4}.DecMode() // They are valid.
	return mode
})

// appendMessage adds a length and CBOR. A reader skips the keys that it doesn't know.
func appendMessage(b []byte, message any) []byte {
	body, _ := cbor.Marshal(message) // It is plain data.
	return append(binary.BigEndian.AppendUint32(b, uint32(len(body))), body...)
}

func (d *decoder) message(into any) {
	size := d.uint32()
	if d.err == nil && uint64(size) > uint64(len(d.rest)) {
		d.err = errShort
	}
	if d.err == nil {
		d.err, d.rest = decoding().Unmarshal(d.rest[:size], into), d.rest[size:]
	}
}

func decodeStatus(body []byte) (s Status, _ error) {
	d := decoder{rest: body}
	d.message(&s)
	if err := d.finish(); err != nil {
		return Status{}, err
	}
	return s, s.check()
}

// welcome is the reply to a join.
type welcome struct {
	Status
	Manifest
}

func decodeWelcome(body []byte) (w welcome, err error) {
	d := decoder{rest: body}
	if d.message(&w.Status); d.err != nil {
		return welcome{}, d.err
	}
	w.Manifest, err = decodeManifest(d.rest)
	return w, errors.Join(err, w.Status.check())
}
