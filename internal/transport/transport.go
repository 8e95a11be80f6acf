// Package transport carries seeds from node to node, over TCP under mutual TLS.
// It owns the wire format, which docs/protocol.md describes, and keeps no seeds
// itself. Of runm's packages it imports only ref and span.
package transport

import (
	"context"
	"errors"
	"time"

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
	// Expires is by the local clock. The zero time crosses unchanged.
	Expires time.Time
}

// Status is where a seed stands in its life.
type Status struct {
	// Expires is by the local clock. The zero time crosses unchanged.
	Expires time.Time
	// Gone is nil, ref.ErrExpired or ref.ErrReclaimed. Once it is set no new
	// child may start, but holders still get pages.
	Gone error
}

// Seed is one seed, as the node that has it serves it. Its methods may be
// called concurrently, and a request whose connection broke may arrive twice.
type Seed interface {
	Manifest(ctx context.Context) (Manifest, error)
	// Hold keeps the seed's pages for the asking node, holder, during lease. A
	// lease of 0 lets go.
	Hold(ctx context.Context, holder ref.ID, lease time.Duration) (Status, error)
	// ReadPages fills buf, of pages.Len() bytes, with the pages back to back,
	// and does not keep it. After an error, no byte of buf may be used.
	ReadPages(ctx context.Context, layer int, pages span.Set, buf []byte) error
	Renew(ctx context.Context, ttl time.Duration) (Status, error)
	Reclaim(ctx context.Context) error

	// Link makes an RDMA link for the asking node, or fails with ErrNoRDMA.
	Link(ctx context.Context, node ref.ID) (Ticket, error)
	// Grant opens the seed on a link, or fails with ErrNoLink.
	Grant(ctx context.Context, link ref.ID) (Grant, error)
}
