package fabric

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

const (
	maxReaders = 4096
	// A machine that crashes leaves its link up. One with no grant for this long is closed.
	idleLink = 10 * time.Minute
)

// reader is a link on which another node reads from this one.
type reader struct {
	link   *kmod.Link
	node   ref.ID
	used   time.Time
	grants map[ref.ID]*grant // by seed
}

func (r *reader) isIdle() bool {
	unused := time.Since(r.used)
	return len(r.grants) == 0 && (unused > idleLink || unused > 2*connectTimeout && r.link.Await(0) != nil)
}

func (r *reader) close() {
	for _, g := range r.grants {
		g.revoke()
	}
	r.link.Close()
}

// grant is all that one reader may read of one seed.
type grant struct {
	Granted
	parts []*kmod.Grant
}

// Granted says who has been granted what.
type Granted struct {
	Node, Seed ref.ID
	Stores     []*kmod.Store
}

func (g *grant) open(link *kmod.Link, layer Layer) (transport.Opening, error) {
	if len(layer.Pages) == 0 {
		return transport.Opening{}, nil
	}
	part, err := link.Grant(layer.Store, layer.Pages)
	if err != nil {
		return transport.Opening{}, err
	}
	g.parts, g.Stores = append(g.parts, part), append(g.Stores, layer.Store)
	return transport.Opening{Pages: layer.Pages, Address: part.Address, KeySize: part.KeySize, Keys: part.Keys}, nil
}

func (g *grant) revoke() {
	for _, part := range g.parts {
		part.Close()
	}
}

// Listen makes a link for another node to connect to, in place of any that it had.
func (f *Fabric) Listen(node ref.ID) (transport.Ticket, error) {
	var dead []*reader
	defer func() { // That takes time for each page, so the lock is given up first.
		for _, r := range dead {
			r.close()
		}
	}()
	f.mu.Lock()
	defer f.mu.Unlock()
	for name, r := range f.readers {
		if r.node == node || r.link.Down() || r.isIdle() {
			dead = append(dead, r)
			delete(f.readers, name)
		}
	}
	if len(f.readers) == maxReaders {
		return transport.Ticket{}, fmt.Errorf("the node has %d RDMA links already", maxReaders)
	}

	ticket := transport.Ticket{Link: ref.NewID()}
	_, _ = rand.Read(ticket.Token[:]) // It never fails.
	link, addr, err := f.device.Listen(f.ip, ticket.Token)
	if err != nil {
		return transport.Ticket{}, err
	}
	f.readers[ticket.Link] = &reader{link: link, node: node, used: time.Now(), grants: make(map[ref.ID]*grant)}
	ticket.Addr = addr
	return ticket, nil
}

// Layer is pages that a store has, or has in a shadow.
type Layer struct {
	Store *kmod.Store
	Pages span.Set
}

// Grant lets the peer of a link read a seed's manifest and layers, until Revoke.
// That peer must have shown the seed's key.
func (f *Fabric) Grant(link, seed ref.ID, manifest transport.Manifest, layers []Layer) (_ transport.Grant, retErr error) {
	f.mu.Lock()
	r := f.readers[link]
	f.mu.Unlock()
	// The peer's end comes up first.
	if r == nil || r.link.Await(connectTimeout) != nil {
		return transport.Grant{}, transport.ErrNoLink
	}

	g := &grant{Granted: Granted{Node: r.node, Seed: seed}}
	defer func() {
		if retErr != nil {
			g.revoke()
		}
	}()
	offer := transport.Offer{Manifest: manifest}
	for _, layer := range layers {
		opening, err := g.open(r.link, layer)
		if err != nil {
			return transport.Grant{}, err
		}
		offer.Layers = append(offer.Layers, opening)
	}
	reply, err := f.openOffer(g, r.link, offer.Encode())
	if err != nil {
		return transport.Grant{}, err
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.readers[link] != r {
		return transport.Grant{}, transport.ErrNoLink
	}
	if old := r.grants[seed]; old != nil {
		old.revoke()
	}
	r.grants[seed], r.used = g, time.Now()
	return reply, nil
}

// openOffer puts an offer into pages that only the grant keeps.
func (f *Fabric) openOffer(g *grant, link *kmod.Link, offer []byte) (transport.Grant, error) {
	if len(offer) > transport.MaxOffer {
		return transport.Grant{}, fmt.Errorf("an offer of %d bytes is over the limit of %d", len(offer), transport.MaxOffer)
	}
	scratch, err := f.device.NewStore()
	if err != nil {
		return transport.Grant{}, err
	}
	defer scratch.Close()
	pages := span.Span{End: span.RoundUp(uint64(len(offer)))}
	if _, err := scratch.WriteAt(slices.Concat(offer, make([]byte, int(pages.End)-len(offer))), 0); err != nil {
		return transport.Grant{}, err
	}
	opening, err := g.open(link, Layer{scratch, span.Set{pages}})
	return transport.Grant{Opening: opening, Size: uint32(len(offer)), Digest: sha256.Sum256(offer)}, err
}

// Revoke ends the grants that match. No peer can read by them once it returns.
func (f *Fabric) Revoke(match func(Granted) bool) {
	f.revoking.Lock()
	defer f.revoking.Unlock()
	for _, g := range f.withdraw(match) {
		g.revoke()
	}
}

func (f *Fabric) withdraw(match func(Granted) bool) (grants []*grant) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, r := range f.readers {
		for seed, g := range r.grants {
			if match(g.Granted) {
				grants = append(grants, g)
				delete(r.grants, seed)
				r.used = time.Now()
			}
		}
	}
	return grants
}
