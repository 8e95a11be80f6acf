package ref

import "errors"

// The reasons for which a ref may not lead to a seed. Every layer wraps these,
// and they cross from node to node.
var (
	// ErrMalformed means that a word cannot be read as a ref.
	ErrMalformed = errors.New("malformed ref")
	// ErrForeign means that a ref, or a node, has another cluster key.
	ErrForeign = errors.New("wrong cluster key")
	// ErrWrongKey means that the seed exists, but has another key than the ref's.
	ErrWrongKey = errors.New("wrong key for this seed")
	// ErrUnknown means that the node that was asked knows no such seed.
	ErrUnknown = errors.New("unknown seed")
	// ErrExpired means that the seed's time to live has run out.
	ErrExpired = errors.New("seed has expired")
	// ErrReclaimed means that the seed was reclaimed.
	ErrReclaimed = errors.New("seed was reclaimed")
)
