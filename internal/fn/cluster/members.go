package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
)

type member struct {
	Name string `json:"name"`
	Addr string `json:"address"`
}

// listen tells others the address by which etcd is reached, unless it was given one.
func (c *Cluster) listen() error {
	addr, err := net.ResolveTCPAddr("tcp", c.config.Listen)
	if err != nil {
		return err
	}
	public := *addr
	if addr.IP == nil || addr.IP.IsUnspecified() {
		first, _ := url.Parse(c.config.Etcd.Endpoints[0]) // Dial has checked it.
		route, err := net.Dial("udp", first.Host)         // It sends nothing.
		if err != nil {
			return err
		}
		defer route.Close()
		if public.IP = route.LocalAddr().(*net.UDPAddr).IP; c.config.Listen == "" {
			addr.IP = public.IP
		}
	}
	if c.listener, err = net.ListenTCP("tcp", addr); err != nil {
		return err
	}
	public.Port = c.listener.Addr().(*net.TCPAddr).Port
	c.address = public.String()
	return nil
}

func (c *Cluster) register(self member) error {
	value, err := json.Marshal(self)
	if err != nil {
		return err
	}
	var lease clientv3.LeaseID
	err = c.do(c.ctx, func(ctx context.Context, server *clientv3.Client) error {
		if err := etcd.Grant(ctx, server, &lease, c.config.Lease); err != nil {
			return err
		}
		_, err := server.Put(ctx, c.root+"members/"+c.ID(), version+string(value), clientv3.WithLease(lease))
		return err
	})
	if err == nil {
		c.lease.Store(int64(lease))
	}
	return err
}

// stayRegistered renews the lease, and registers whenever there is none. What
// fails is tried at the next turn.
func (c *Cluster) stayRegistered(self member) {
	for etcd.Pause(c.ctx, min(c.config.Lease/4, etcdTimeout)) {
		var alive bool
		err := c.etcd.Do(c.ctx, min(c.config.Lease/2, etcdTimeout), func(ctx context.Context, server *clientv3.Client) (err error) {
			alive, err = etcd.Renew(ctx, server, clientv3.LeaseID(c.lease.Load()))
			return err
		})
		if err == nil && !alive {
			if err := c.register(self); err == nil {
				c.config.Log.Warn("this gateway had no lease in etcd, and has registered")
			} else if !c.etcd.Down() && c.ctx.Err() == nil {
				c.config.Log.Warn("this gateway has no lease in etcd, and can't register", "error", err)
			}
		}
	}
}

// listPeers reads the members, and watches those that are new.
func (c *Cluster) listPeers(ctx context.Context) error {
	c.listing.Lock()
	defer c.listing.Unlock()
	prefix := c.root + "members/"
	found, err := c.get(ctx, prefix, clientv3.WithPrefix())
	if err != nil {
		return err
	}
	before, peers := *c.peers.Load(), make(map[string]*Peer)
	var skipped error
	for _, kv := range found.Kvs {
		var m member
		id := strings.TrimPrefix(string(kv.Key), prefix)
		text, err := content(kv)
		if skipped = errors.Join(skipped, err); id == c.ID() || json.Unmarshal([]byte(text), &m) != nil {
			continue
		}
		if peers[id] = before[id]; peers[id] == nil {
			peers[id] = c.newPeer(id, m)
		}
	}
	if skipped != nil && skipped.Error() != c.skipped {
		c.skipped = skipped.Error()
		c.config.Log.Warn("skipping a gateway", "error", skipped)
	}
	c.peers.Store(&peers)
	for id, p := range before {
		if peers[id] == nil {
			p.forget()
		}
	}
	return nil
}

// Peers returns the other members.
func (c *Cluster) Peers() []*Peer { return slices.Collect(maps.Values(*c.peers.Load())) }

// peer returns nil for one that is no member. It asks etcd before it says so.
func (c *Cluster) peer(ctx context.Context, id string) *Peer {
	if p := (*c.peers.Load())[id]; p != nil || c.listPeers(ctx) != nil {
		return p
	}
	return (*c.peers.Load())[id]
}
