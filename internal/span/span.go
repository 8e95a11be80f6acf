// Package span does arithmetic on ranges of addresses. It imports nothing of
// runm's.
package span

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sort"
)

// PageSize is the unit in which memory is stored, fetched and mapped.
const PageSize = 4096

// Span is the addresses from Start up to, but not including, End.
type Span struct {
	Start, End uint64
}

// Page returns the page that holds addr.
func Page(addr uint64) Span {
	start := addr &^ (PageSize - 1)
	return Span{start, start + PageSize}
}

// RoundUp returns the first multiple of PageSize that is not below n.
func RoundUp(n uint64) uint64 { return (n + PageSize - 1) &^ (PageSize - 1) }

// Len returns the size of s in bytes.
func (s Span) Len() uint64 { return s.End - s.Start }

// Empty reports whether s holds no address.
func (s Span) Empty() bool { return s.Start >= s.End }

// Has reports whether s holds addr.
func (s Span) Has(addr uint64) bool { return s.Start <= addr && addr < s.End }

// WholePages reports whether s is one or more whole pages.
func (s Span) WholePages() bool { return !s.Empty() && (s.Start|s.End)%PageSize == 0 }

// Clip returns the part of s inside bounds, which may be empty.
func (s Span) Clip(bounds Span) Span {
	start := max(s.Start, bounds.Start)
	return Span{start, max(start, min(s.End, bounds.End))}
}

// At returns a span as long as s that begins at start.
func (s Span) At(start uint64) Span { return Span{start, start + s.Len()} }

// Plus returns s moved up by n.
func (s Span) Plus(n uint64) Span { return s.At(s.Start + n) }

// Minus returns s moved down by n.
func (s Span) Minus(n uint64) Span { return s.At(s.Start - n) }

func (s Span) String() string { return fmt.Sprintf("%#x-%#x", s.Start, s.End) }

// Set is a set of addresses: sorted spans that neither overlap nor touch. The
// zero value is empty.
type Set []Span

// touching returns the bounds of the members that overlap or touch s.
func (set Set) touching(s Span) (from, to int) {
	from = sort.Search(len(set), func(i int) bool { return set[i].End >= s.Start })
	to = sort.Search(len(set), func(i int) bool { return set[i].Start > s.End })
	return from, to
}

// Add puts the spans into the set.
func (set *Set) Add(spans ...Span) {
	for _, s := range spans {
		if s.Empty() {
			continue
		}
		from, to := set.touching(s)
		if from < to {
			s = Span{min(s.Start, (*set)[from].Start), max(s.End, (*set)[to-1].End)}
		}
		*set = slices.Replace(*set, from, to, s)
	}
}

// Remove takes the spans out of the set.
func (set *Set) Remove(spans ...Span) {
	for _, s := range spans {
		if s.Empty() {
			continue
		}
		from, to := set.touching(s)
		if from == to {
			continue
		}
		rest := []Span{{(*set)[from].Start, s.Start}, {s.End, (*set)[to-1].End}}
		*set = slices.Replace(*set, from, to, slices.DeleteFunc(rest, Span.Empty)...)
	}
}

// Within returns the parts of the spans that are in the set.
func (set Set) Within(spans ...Span) Set {
	var in Set
	for _, s := range spans {
		if s.Empty() {
			continue
		}
		from, to := set.touching(s)
		for _, member := range set[from:to] {
			in.Add(member.Clip(s))
		}
	}
	return in
}

// Missing returns the parts of the spans that are not in the set.
func (set Set) Missing(spans ...Span) Set {
	var out Set
	for _, s := range spans {
		if s.Empty() {
			continue
		}
		from, to := set.touching(s)
		for _, member := range set[from:to] {
			out.Add(Span{s.Start, min(member.Start, s.End)})
			s.Start = max(s.Start, member.End)
		}
		out.Add(s)
	}
	return out
}

// Has reports whether the set holds addr.
func (set Set) Has(addr uint64) bool {
	i := sort.Search(len(set), func(i int) bool { return set[i].End > addr })
	return i < len(set) && set[i].Has(addr)
}

// Len returns the size of the set in bytes.
func (set Set) Len() uint64 {
	var n uint64
	for _, s := range set {
		n += s.Len()
	}
	return n
}

// Plus returns the set moved up by n.
func (set Set) Plus(n uint64) Set {
	moved := make(Set, len(set))
	for i, s := range set {
		moved[i] = s.Plus(n)
	}
	return moved
}

// Batches cuts the set, in order, into sets of at most limit bytes.
func (set Set) Batches(limit uint64) []Set {
	var batches []Set
	var room uint64
	for _, s := range set {
		for !s.Empty() {
			if room == 0 {
				batches, room = append(batches, nil), limit
			}
			part := Span{s.Start, s.Start + min(s.Len(), room)}
			last := &batches[len(batches)-1]
			*last = append(*last, part)
			room -= part.Len()
			s.Start = part.End
		}
	}
	return batches
}

// Prefix returns the first limit bytes of the set.
func (set Set) Prefix(limit uint64) Set {
	var prefix Set
	for _, s := range set {
		if limit == 0 {
			break
		}
		s.End = s.Start + min(s.Len(), limit)
		prefix = append(prefix, s)
		limit -= s.Len()
	}
	return prefix
}

// AppendSet encodes a set as the wire and exported seeds have it: a count of four
// bytes, and each span's start and end in eight, all big-endian.
func AppendSet(b []byte, set Set) []byte {
	b = binary.BigEndian.AppendUint32(b, uint32(len(set)))
	for _, s := range set {
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, s.Start), s.End)
	}
	return b
}
