package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/span"
	"github.com/runm-project/runm/internal/transport"
)

// servePeers starts to serve the seeds that are prepared here to other nodes.
func (n *node) servePeers(config Config) (err error) {
	server, err := transport.NewServer(n.cluster, n.findForPeer, n.log)
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", config.Listen)
	if err != nil {
		return err
	}
	if n.addr = config.Advertise; n.addr == "" {
		n.addr, err = reachableAt(l.Addr().(*net.TCPAddr).AddrPort())
	}
	if err == nil {
		err = ref.CheckAddr(n.addr)
	}
	if err != nil {
		l.Close()
		return err
	}
	n.background.Go(func() {
		if err := server.Serve(n.ctx, l); err != nil {
			n.stop(fmt.Errorf("serve other nodes: %w", err))
		}
	})
	return nil
}

// reachableAt returns the address for refs. For a listener on every interface,
// that is the machine's first one.
func reachableAt(listener netip.AddrPort) (string, error) {
	if ip := listener.Addr().Unmap(); !ip.IsUnspecified() {
		return netip.AddrPortFrom(ip, listener.Port()).String(), nil
	}
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return "", err
	}
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			return netip.AddrPortFrom(prefix.Addr(), listener.Port()).String(), nil
		}
	}
	return "", errors.New("this machine has no address at which other nodes could reach it; give one with --advertise")
}

func (n *node) findForPeer(id ref.ID, key ref.Key) (transport.Seed, error) {
	s, err := n.seeds.find(id, key)
	if err != nil {
		return nil, err
	}
	if s.origin != nil {
		return nil, ref.ErrUnknown
	}
	return served{n, s}, nil
}

// served is a seed that was prepared here, as other nodes see it.
type served struct {
	node *node
	seed *seed
}

func (p served) Manifest(context.Context) (transport.Manifest, error) {
	status := p.seed.status()
	read, written := p.seed.memory.WorkingSet.Pages()
	return transport.Manifest{Descriptor: p.seed.encoded, Read: read, Written: written, Expires: status.Expires}, status.Gone
}

func (p served) Hold(_ context.Context, holder ref.ID, lease time.Duration) (_ transport.Status, err error) {
	s := p.seed
	s.update(func() {
		if s.freed {
			err = s.gone
			return
		}
		s.holders[holder] = time.Now().Add(min(lease, leaseTime))
	})
	s.wake()
	return p.status(), err
}

func (p served) ReadPages(ctx context.Context, layer int, pages span.Set, buf []byte) error {
	if !p.seed.use() {
		return p.seed.status().Gone
	}
	defer p.seed.release()
	return p.seed.memory.ReadLayer(ctx, layer, pages, buf)
}

func (p served) Renew(ctx context.Context, ttl time.Duration) (transport.Status, error) {
	err := p.seed.renew(ctx, ttl)
	return p.status(), err
}

func (p served) Reclaim(context.Context) error {
	p.seed.end(ref.ErrReclaimed)
	return nil
}

// status puts the seed's state in the protocol's terms.
func (p served) status() transport.Status {
	status := p.seed.status()
	if status.Gone != nil && !errors.Is(status.Gone, ref.ErrExpired) {
		status.Gone = ref.ErrReclaimed
	}
	return status
}
