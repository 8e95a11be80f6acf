// Package transport carries seeds from node to node, over TCP under mutual TLS.
// It owns the wire format, which docs/protocol.md describes, and keeps no seeds
// itself. Of runm's packages it imports only ref and span.
package transport

import (
	"context"
	"errors"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

// MaxRead is the most bytes that one ReadPages may ask for.
const MaxRead = 4 << 20

var (
	// ErrUnreachable means that a node could not be dialled, fell silent, or
	// broke off or garbled its reply. The request may have taken effect.
	ErrUnreachable = errors.New("node unreachable")
	// ErrVersion means that two nodes share no version of the protocol.
	ErrVersion = errors.New("incompatible protocol version")
)

// Manifest is what a node needs, besides pages, to start children of a seed.
type Manifest struct {
	// Descriptor is the encoded descriptor, of up to 256 MiB.
	Descriptor []byte
	// Read and Written are the working set.
	Read, Written span.Set
}

// Read asks for pages of a layer.
type Read struct {
	Layer int
	Pages span.Set
	// Rank is the asking node's. Only one of a lower rank fetches pages for it, so
	// no two nodes wait for each other.
	Rank uint64
}

// Seed is one seed, as a node that has it serves it. Its methods may be called
// concurrently, and a request whose connection broke may arrive twice.
type Seed interface {
	// Hold is for keepers. Any other node fails it with ref.ErrUnknown.
	Hold(ctx context.Context, holder Holder) (Status, error)
	// Join is a first Hold.
	Join(ctx context.Context, holder Holder) (Status, Manifest, error)
	// ReadPages fills buf, of Pages.Len() bytes, with the pages back to back,
	// and does not keep it. After an error, no byte of buf may be used.
	ReadPages(ctx context.Context, read Read, buf []byte) error

	// Link makes an RDMA link for the asking node, or fails with ErrNoRDMA.
	Link(ctx context.Context, node ref.ID) (Ticket, error)
	// Grant opens the seed on a link, or fails with ErrNoLink.
	Grant(ctx context.Context, link ref.ID) (Grant, error)
}
