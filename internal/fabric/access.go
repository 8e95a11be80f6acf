package fabric

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

// retryAfter is how long a node that could not be linked to is left alone.
const retryAfter = 10 * time.Second

// origin is a node that this one reads from. It never changes.
type origin struct {
	link *kmod.Link // nil if the last try failed
	name ref.ID

	err   error
	tried time.Time
}

func (o *origin) close() {
	if o != nil && o.link != nil {
		o.link.Close()
	}
}

// Access is what has been granted to this node of one seed.
type Access struct {
	transport.Manifest
	// Routes holds the sorted routes of each layer.
	Routes [][]kmod.Route
	// Cost is what it took to read the manifest.
	Cost kmod.Counters
	link *kmod.Link
}

// Up reports whether pages can still be read. It takes nil too.
func (a *Access) Up() bool { return a != nil && !a.link.Down() }

// Doubtful reports whether the last link to a node failed to come up, so that no
// fork should wait for the next.
func (f *Fabric) Doubtful(addr string) bool {
	o := f.origin(addr)
	return o != nil && o.link == nil
}

func (f *Fabric) origin(addr string) *origin {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.origins[addr]
}

// Open asks the node at addr for a seed, in one call if they have a link already,
// and reads its manifest by RDMA.
func (f *Fabric) Open(ctx context.Context, addr string, seed transport.Seed) (*Access, error) {
	var stale *origin
	for {
		o, err := f.connect(ctx, addr, seed, stale)
		if err != nil {
			return nil, err
		}
		grant, err := seed.Grant(ctx, o.name)
		if errors.Is(err, transport.ErrNoLink) && stale == nil { // It may have crashed since.
			stale = o
			continue
		}
		if err != nil {
			return nil, err
		}
		return f.read(o.link, grant)
	}
}

// connect returns the pooled link to a node, or a new one if that is down or stale.
func (f *Fabric) connect(ctx context.Context, addr string, seed transport.Seed, stale *origin) (*origin, error) {
	found, err, _ := f.dials.Do(addr, func() (any, error) {
		old := f.origin(addr)
		switch {
		case old == nil || old == stale:
		case old.link == nil && time.Since(old.tried) < retryAfter:
			return nil, old.err
		case old.link != nil && !old.link.Down():
			return old, nil
		}
		ticket, err := seed.Link(ctx, f.node)
		if err != nil && !errors.Is(err, transport.ErrNoRDMA) { // That says nothing of the next seed.
			return nil, err
		}
		o := &origin{name: ticket.Link, err: err}
		if err == nil {
			o.link, o.err = f.dial(ticket)
		}
		o.tried = time.Now()

		f.mu.Lock()
		defer f.mu.Unlock()
		old.close()
		f.origins[addr] = o
		return o, o.err
	})
	if err != nil {
		return nil, err
	}
	return found.(*origin), nil
}

func (f *Fabric) dial(ticket transport.Ticket) (*kmod.Link, error) {
	link, err := f.device.Connect(f.ip, ticket.Addr, ticket.Token)
	if err != nil {
		return nil, err
	}
	if err := link.Await(connectTimeout); err != nil {
		link.Close()
		return nil, fmt.Errorf("connect to %s by RDMA: %w", ticket.Addr, err)
	}
	return link, nil
}

// read fetches the offer that a grant names.
func (f *Fabric) read(link *kmod.Link, grant transport.Grant) (*Access, error) {
	scratch, err := f.device.NewStore()
	if err != nil {
		return nil, err
	}
	defer scratch.Close()
	if err := scratch.SetRoutes(routesOf(link, grant.Opening)); err != nil {
		return nil, err
	}
	if err := scratch.Fill(grant.Pages); err != nil {
		return nil, fmt.Errorf("read the descriptor by RDMA: %w", errors.Join(link.Await(0), err))
	}
	encoded := make([]byte, grant.Size)
	if _, err := scratch.File().ReadAt(encoded, 0); err != nil {
		return nil, err
	}
	if sha256.Sum256(encoded) != grant.Digest {
		return nil, errors.New("the descriptor that came by RDMA is not the one that was granted")
	}
	offer, err := transport.DecodeOffer(encoded)
	if err != nil {
		return nil, err
	}
	a := &Access{Manifest: offer.Manifest, Cost: scratch.Counters(), link: link}
	for _, layer := range offer.Layers {
		a.Routes = append(a.Routes, routesOf(link, layer))
	}
	return a, nil
}

// routesOf cuts an opening wherever its pages have a gap, or the key changes.
func routesOf(link *kmod.Link, o transport.Opening) (routes []kmod.Route) {
	var done uint64
	for _, run := range o.Pages {
		for !run.Empty() {
			size := min(run.Len(), o.KeySize-done%o.KeySize)
			part := span.Span{Start: run.Start, End: run.Start + size}
			routes = append(routes, kmod.Route{Span: part, Source: link, From: o.Address + done, Key: o.Keys[done/o.KeySize]})
			run.Start, done = part.End, done+size
		}
	}
	return routes
}
