package transport

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
)

var (
	// ErrNoRDMA means that a node was started without it.
	ErrNoRDMA = errors.New("the node does not offer RDMA")
	// ErrNoLink means that a node does not have the link that a grant was asked for.
	ErrNoLink = errors.New("no such RDMA link")
)

const (
	ticketSize = 16 + 16 + 16 + 2
	// MaxOffer is the largest encoded Offer.
	MaxOffer = 1 << 30
	maxGrant = 1 << 21
)

// Ticket lets a node make one RDMA connection.
type Ticket struct {
	// Link names the connection from then on. It crosses only under TLS.
	Link ref.ID
	// Token is shown to the listener, in the clear.
	Token [16]byte
	Addr  netip.AddrPort
}

func (t *Ticket) encode() []byte {
	ip := t.Addr.Addr().As16()
	b := append(append(append(make([]byte, 0, ticketSize), t.Link[:]...), t.Token[:]...), ip[:]...)
	return binary.BigEndian.AppendUint16(b, t.Addr.Port())
}

func decodeTicket(body []byte) (Ticket, error) {
	d := decoder{rest: body}
	t := Ticket{Link: ref.ID(d.take(16)), Token: [16]byte(d.take(16))}
	t.Addr = netip.AddrPortFrom(netip.AddrFrom16([16]byte(d.take(16))).Unmap(), binary.BigEndian.Uint16(d.take(2)))
	return t, d.finish()
}

// Opening is pages that can be read by RDMA. They lie back to back at Address,
// and each key opens KeySize bytes of that.
type Opening struct {
	Pages            span.Set
	Address, KeySize uint64
	Keys             []uint32
}

func appendOpening(b []byte, o Opening) []byte {
	b = binary.BigEndian.AppendUint64(span.AppendSet(b, o.Pages), o.Address)
	b = binary.BigEndian.AppendUint64(b, o.KeySize)
	b = binary.BigEndian.AppendUint32(b, uint32(len(o.Keys)))
	for _, key := range o.Keys {
		b = binary.BigEndian.AppendUint32(b, key)
	}
	return b
}

func (d *decoder) opening() Opening {
	o := Opening{Pages: d.set(), Address: d.uint64(), KeySize: d.uint64()}
	for n := d.uint32(); n > 0 && d.err == nil; n-- {
		o.Keys = append(o.Keys, d.uint32())
	}
	if d.err == nil {
		d.err = o.check()
	}
	return o
}

func (o *Opening) check() error {
	if err := checkSet(o.Pages, maxWorkingSet); err != nil {
		return err
	}
	size := o.Pages.Len()
	if size == 0 && len(o.Keys) == 0 {
		return nil
	}
	if size == 0 || o.KeySize == 0 || (o.KeySize|o.Address)%span.PageSize != 0 || uint64(len(o.Keys)) != (size-1)/o.KeySize+1 {
		return fmt.Errorf("%d keys of %d bytes each don't fit %d bytes of pages", len(o.Keys), o.KeySize, size)
	}
	return nil
}

// Grant says where a node can read the Offer that has been made to it.
type Grant struct {
	Opening
	Size   uint32
	Digest [sha256.Size]byte
}

func (g *Grant) encode() []byte {
	return append(binary.BigEndian.AppendUint32(appendOpening(nil, g.Opening), g.Size), g.Digest[:]...)
}

func decodeGrant(body []byte) (Grant, error) {
	d := decoder{rest: body}
	g := Grant{Opening: d.opening(), Size: d.uint32(), Digest: [sha256.Size]byte(d.take(sha256.Size))}
	if err := d.finish(); err != nil {
		return Grant{}, err
	}
	if g.Size > MaxOffer || len(g.Pages) != 1 || g.Pages[0] != (span.Span{End: span.RoundUp(uint64(g.Size))}) {
		return Grant{}, fmt.Errorf("an offer of %d bytes is too large, or does not fill its pages", g.Size)
	}
	return g, nil
}

// Offer is a seed's manifest, and what can be read by RDMA of each of its layers.
type Offer struct {
	Layers []Opening
	Manifest
}

// Encode returns the bytes that cross by RDMA.
func (o *Offer) Encode() []byte {
	b := binary.BigEndian.AppendUint32(nil, uint32(len(o.Layers)))
	for _, layer := range o.Layers {
		b = appendOpening(b, layer)
	}
	return append(append(b, o.encodeHead()...), o.Descriptor...)
}

// DecodeOffer undoes Encode.
func DecodeOffer(body []byte) (o Offer, err error) {
	d := decoder{rest: body}
	n := d.uint32()
	if n > maxLayer+1 {
		return Offer{}, fmt.Errorf("%d layers are over the limit of %d", n, maxLayer+1)
	}
	for ; n > 0 && d.err == nil; n-- {
		o.Layers = append(o.Layers, d.opening())
	}
	if d.err != nil {
		return Offer{}, d.err
	}
	if o.Manifest, err = decodeManifest(d.rest); err != nil {
		return Offer{}, err
	}
	return o, nil
}
