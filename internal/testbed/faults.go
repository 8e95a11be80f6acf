package testbed

import (
	"fmt"
	"math/rand/v2"
	"time"
)

// Faults is what a node's wire does to IP packets in both directions. ARP
// passes untouched.
type Faults struct {
	// Loss is the share of packets that are dropped.
	Loss float64
	// Delay is one way, and keeps packets in order. BBR remembers its shortest
	// round trip for 10 s, so connections from before the delay crawl that long.
	Delay time.Duration
	// Damage is the share of TCP packets with payload in which one payload bit
	// is flipped. The checksum is made right again, so the reader gets the bit.
	Damage float64
	// StallAfter, if positive, is how many more bytes of TCP payload the node
	// gets to send, over all its connections. The packet that crosses the mark
	// is cut there. Bare ACKs and handshakes still pass, and so do
	// retransmissions of bytes before the mark, which count only once.
	StallAfter int64
	// Seed is for the random choices.
	Seed uint64
}

func (f Faults) validate() error {
	isShare := func(x float64) bool { return x >= 0 && x <= 1 }
	if !isShare(f.Loss) || !isShare(f.Damage) || f.Delay < 0 {
		return fmt.Errorf("%+v: Loss and Damage must be from 0 to 1, and Delay not negative", f)
	}
	return nil
}

// A saboteur decides the fate of the packets that go one way.
type saboteur struct {
	Faults
	random *rand.Rand
	passed int64           // bytes, towards StallAfter
	ends   map[flow]uint32 // the sequence number after the last byte that passed
}

func newSaboteur(f Faults, direction uint64) *saboteur {
	return &saboteur{Faults: f, random: rand.New(rand.NewPCG(f.Seed, direction)), ends: map[flow]uint32{}}
}

// apply returns what is left of a frame, which it may change, or nil.
func (s *saboteur) apply(frame []byte) []byte {
	seg, isTCP := parseSegment(frame)
	if isTCP && s.StallAfter > 0 {
		if keep := s.admit(seg); keep < len(seg.payload()) {
			if keep == 0 {
				return nil
			}
			seg = seg.cut(keep)
			frame = seg.frame
		}
	}
	if s.random.Float64() < s.Loss {
		return nil
	}
	if isTCP && len(seg.payload()) > 0 && s.random.Float64() < s.Damage {
		seg.flip(s.random.IntN(8 * len(seg.payload())))
	}
	return frame
}

// admit returns how many bytes of a segment's payload lie before the mark.
func (s *saboteur) admit(seg segment) int {
	if seg.isSYN() {
		delete(s.ends, seg.flow()) // The ports may have been used before.
	}
	size := len(seg.payload())
	if size == 0 {
		return 0
	}
	end, known := s.ends[seg.flow()]
	if !known {
		end = seg.seq()
	}
	// Sequence numbers wrap, so their differences are signed.
	fresh := int64(int32(seg.seq() + uint32(size) - end))
	granted := min(max(fresh, 0), s.StallAfter-s.passed)
	s.passed += granted
	end += uint32(granted)
	s.ends[seg.flow()] = end
	return min(max(int(int32(end-seg.seq())), 0), size)
}
