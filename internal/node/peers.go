package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/transport"
)

// relayTimeout is how long a cache tries to get pages for another node: time enough
// to get past one silent source.
const relayTimeout = 5 * time.Second

// servePeers starts to serve this node's seeds to others.
func (n *node) servePeers() error {
	if !n.listens {
		return nil
	}
	server, err := transport.NewServer(n.cluster, n.findForPeer, n.log)
	if err != nil {
		return err
	}
	server.Keep = n.takeCharge
	l, err := listenTCP(n.config.Listen)
	if err != nil {
		return err
	}
	if host, anyPort := strings.CutSuffix(n.addr, ":0"); anyPort {
		n.addr = fmt.Sprint(host, ":", l.Addr().(*net.TCPAddr).Port)
	}
	n.background.Go(func() {
		if err := server.Serve(n.ctx, l); err != nil {
			n.stop(fmt.Errorf("serve other nodes: %w", err))
		}
	})
	return nil
}

// listenTCP waits a moment for a port, which a process that the last daemon or its
// warden was starting may still have.
func listenTCP(addr string) (l net.Listener, err error) {
	for range 50 {
		if l, err = net.Listen("tcp", addr); !errors.Is(err, unix.EADDRINUSE) {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return l, err
}

func (n *node) findForPeer(id ref.ID, key ref.Key) (transport.Seed, error) {
	s, err := n.seeds.find(id, key)
	if err != nil {
		return nil, forPeer(err)
	}
	return served{n, s}, nil
}

// forPeer turns a seed's loss from this node into ErrUnknown: another may have it still.
func forPeer(gone error) error {
	if isEnd(gone) || errors.Is(gone, ref.ErrWrongKey) || errors.Is(gone, ref.ErrUnknown) {
		return gone
	}
	return fmt.Errorf("%w: %s", ref.ErrUnknown, gone.Error())
}

// served is a seed on this node, as other nodes see it.
type served struct {
	node *node
	seed *seed
}

// holder is another node that has some of a seed which this one keeps.
type holder struct {
	serial uint64
	addr   string
	// heard is when it last spoke, and leased when its lease ends.
	heard, leased time.Time
}

// holdForOthers stands in for the leases of nodes that are still to take one here.
// It is called under the lock.
func (s *seed) holdForOthers(lease time.Duration) {
	s.holders[ref.ID{}] = holder{leased: time.Now().Add(lease)}
}

// forgetHolders drops those that have fallen silent, and reports whether any has a
// lease. It is called under the lock.
func (s *seed) forgetHolders(silence time.Duration) (held bool) {
	now := time.Now()
	for id, h := range s.holders {
		if h.leased.After(now) {
			held = true
		} else if now.Sub(h.heard) > silence {
			delete(s.holders, id)
			s.tree.Remove(id)
		}
	}
	return held
}

// obey makes the changes that a holder asks of a keeper, under the lock.
func (s *seed) obey(h *transport.Holder) {
	if h.Reclaim && s.gone == nil {
		s.gone = ref.ErrReclaimed
	}
	if h.Use {
		s.refresh(h.TTL)
		if !h.Keeps { // A keeper tells all the others itself.
			s.noteUse()
		}
	}
	if s.gone != nil {
		s.wake()
	}
}

func (p served) Hold(_ context.Context, h transport.Holder) (status transport.Status, err error) {
	n, s := p.node, p.seed
	_ = s.change(func() {
		switch {
		case s.freed || s.gone != nil && !isEnd(s.gone):
			err = forPeer(s.gone)
			return
		case !s.keeps():
			err = fmt.Errorf("%w: this node has only a part of it", ref.ErrUnknown)
			return
		}
		s.obey(&h)
		if h.Rank == 0 {
			h.Rank = max(uint64(time.Now().UnixMicro()), s.Rank+1)
		}
		if h.Serial > s.holders[h.Node].serial {
			n.noteHolder(s, &h)
		}
		status = n.statusFor(s, h.Keeps)
		if status.Rank = h.Rank; h.Leaving {
			h.Addr = ""
		}
		status.Sources = s.tree.Place(h.Node, h.Addr, h.Rank)
	})
	if err == nil {
		s.memory.WorkingSet.Adopt(h.Read, h.Written)
	}
	return status, err
}

// noteHolder is called under the lock.
func (n *node) noteHolder(s *seed, h *transport.Holder) {
	now := time.Now()
	if h.Keeps {
		n.nameKeeper(s, transport.Keeper{Addr: h.Addr, Rank: h.Rank, Leaving: h.Leaving}).heard = now
	} else if was := s.holders[h.Node].addr; was != s.ref.Addr {
		delete(s.keepers, was)
	}
	if h.Lost != "" {
		s.tree.RemoveAt(h.Lost)
	}
	s.holders[h.Node] = holder{serial: h.Serial, addr: h.Addr, heard: now, leased: now.Add(min(h.Lease, maxLease))}
}

// statusFor is called under the lock, at a keeper.
func (n *node) statusFor(s *seed, keeper bool) transport.Status {
	status := transport.Status{
		Left: time.Until(s.Expires), TTL: s.TTL, Replicas: s.Replicas,
		Expired: errors.Is(s.gone, ref.ErrExpired), Reclaimed: errors.Is(s.gone, ref.ErrReclaimed),
		Keepers: append(n.liveKeepers(s), transport.Keeper{Addr: n.addr, Rank: s.Rank, Leaving: n.draining.Load()}),
	}
	if keeper && s.Claim != nil {
		status.Claim, _ = json.Marshal(s.Claim) // It is plain data.
	}
	return status
}

func (p served) Join(ctx context.Context, h transport.Holder) (transport.Status, transport.Manifest, error) {
	status, err := p.Hold(ctx, h)
	if err != nil {
		return status, transport.Manifest{}, err
	}
	p.seed.served.Add(uint64(len(p.seed.encoded)))
	return status, p.manifest(), nil
}

func (p served) manifest() transport.Manifest {
	read, written := p.seed.memory.WorkingSet.Pages()
	return transport.Manifest{Descriptor: p.seed.encoded, Read: read, Written: written}
}

func (p served) ReadPages(ctx context.Context, read transport.Read, buf []byte) error {
	s := p.seed
	if !s.use() {
		return forPeer(s.whyGone())
	}
	defer s.release()
	var fetches bool
	s.update(func() { fetches = s.keeps() || s.Rank < read.Rank })
	if !fetches && s.memory.Uses(read.Layer, read.Pages) {
		pages := s.memory.Layer(read.Layer).Store
		defer pages.Pin(read.Pages)()
		if len(pages.Missing(read.Pages)) > 0 {
			return errors.New("it does not have those pages")
		}
	}
	if !s.isKeeper() { // The asker has other sources, and the patience.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithValue(ctx, relayed{}, true), relayTimeout)
		defer cancel()
	}
	err := s.memory.ReadLayer(ctx, read.Layer, read.Pages, buf)
	if err == nil {
		s.served.Add(uint64(len(buf)))
	} else if isOutage(err) || isEnd(err) || errors.Is(err, ref.ErrUnknown) {
		err = errors.New(err.Error()) // It is not this node's.
	}
	return err
}
