package registry

import (
	"context"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
	"github.com/runm-project/runm/internal/ref"
)

// presence is what this node wants etcd to say of it.
type presence struct {
	changed    chan struct{}
	registered atomic.Bool
	session    session // stayPresent's alone, until it returns

	mu       sync.Mutex
	member   *Member
	holdings map[ref.ID]Holding
}

// Announce keeps m among the members from now on. It never blocks.
func (r *Registry) Announce(m Member) {
	m.Since = m.Since.UTC() // This drops the monotonic reading too, so == works.
	p := &r.presence
	p.mu.Lock()
	defer p.mu.Unlock()
	p.member = &m
	signal(p.changed)
}

// Hold lists h for as long as the member is, or until Drop. Its Node is taken
// from Announce. It never blocks.
func (r *Registry) Hold(h Holding) {
	h.Node, h.Expires = ref.ID{}, h.Expires.UTC()
	p := &r.presence
	p.mu.Lock()
	defer p.mu.Unlock()
	if old, ok := p.holdings[h.Seed]; ok && old == h {
		return
	}
	if p.holdings == nil {
		p.holdings = map[ref.ID]Holding{}
	}
	p.holdings[h.Seed] = h
	signal(p.changed)
}

// Drop undoes Hold. It never blocks.
func (r *Registry) Drop(seed ref.ID) {
	p := &r.presence
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.holdings, seed)
	signal(p.changed)
}

func (p *presence) wanted() (*Member, map[ref.ID]Holding) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.member, maps.Clone(p.holdings)
}

// stayPresent brings etcd into line with Announce, Hold and Drop, and renews
// the member's lease.
func (r *Registry) stayPresent(ctx context.Context) {
	p := &r.presence
	p.session = session{keys: r.keys, ttl: r.timing.memberTTL, log: r.log}
	var (
		renewal  <-chan time.Time
		reported string
	)
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.changed:
		case <-renewal:
		}
		member, holdings := p.wanted()
		if member == nil {
			continue
		}
		var done bool
		err := r.etcd.Do(ctx, r.timing.call, func(ctx context.Context, c *clientv3.Client) (err error) {
			done, err = p.session.step(ctx, c, *member, holdings)
			return err
		})
		p.registered.Store(err == nil && p.session.member != nil)
		if err == nil {
			reported = ""
		} else if ctx.Err() == nil && !errors.Is(err, ErrDown) && err.Error() != reported {
			reported = err.Error()
			r.log.Error("cannot register this node in etcd", "error", err)
		}
		switch {
		case err != nil:
			etcd.Pause(ctx, r.timing.memberTTL/10)
			signal(p.changed)
		case !done:
			signal(p.changed)
		default:
			etcd.Pause(ctx, 50*time.Millisecond) // A burst of changes makes one write.
			renewal = time.After(time.Until(p.session.renewAt))
		}
	}
}

func (r *Registry) leave() {
	s := &r.presence.session
	if s.lease == clientv3.NoLease {
		return
	}
	err := r.etcd.Do(context.Background(), r.timing.leave, func(ctx context.Context, c *clientv3.Client) error {
		return etcd.Revoke(ctx, c, append(s.former, s.lease)...)
	})
	if err != nil {
		r.log.Warn("this node stays among the members until its lease runs out", "error", err)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
