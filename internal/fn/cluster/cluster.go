// Package cluster joins gateways through etcd: it keeps their records there, finds
// the members, and carries calls between them. It imports call, and the etcd client.
//
// Its keys are under PREFIX/v1/fn/, and each value begins with a version byte:
//
//	apps/NAME       the catalog's record of an app
//	members/ID      a gateway's name and address, under its lease
//	seeds/REVISION  the id of the gateway that has the function's seed, under that lease
//
// No ref is ever in etcd: a gateway asks the seed's owner for it.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/runm-project/runm/internal/etcd"
	"github.com/runm-project/runm/internal/fn/call"
)

// version begins the values under members/ and seeds/.
const version = "\x01"

// content returns a value without its version.
func content(kv *mvccpb.KeyValue) (string, error) {
	text, ok := strings.CutPrefix(string(kv.Value), version)
	if !ok && text != "" {
		return "", fmt.Errorf("etcd's record %q has version %d, and this gateway reads version %d; upgrade it", kv.Key, text[0], version[0])
	}
	return text, nil
}

// Config is a member's settings.
type Config struct {
	Etcd etcd.Config
	Name string
	// Listen is the HOST:PORT at which to serve other gateways. The port may be 0.
	// Empty means any port on the address by which etcd is reached.
	Listen string
	// Lease is how long a silent gateway stays a member. Calls give up on it sooner.
	Lease time.Duration
	Log   *slog.Logger
}

// Local is the invoker that a member offers the others.
type Local interface {
	call.Invoker
	Load() (calls, capacity int)
}

// Cluster is this gateway's membership.
type Cluster struct {
	config   Config
	etcd     *etcd.Client
	root     string
	identity identity
	listener net.Listener
	address  string // the listener's, as others dial it
	server   *http.Server
	lease    atomic.Int64

	ctx        context.Context // ends at Leave
	cancel     context.CancelFunc
	background sync.WaitGroup

	listing sync.Mutex // over a reading of the members, so that none replaces a newer
	skipped string     // why members were left out of the last
	peers   atomic.Pointer[map[string]*Peer]
}

// Dial connects to etcd, whose records can then be used.
func Dial(ctx context.Context, config Config) (_ *Cluster, err error) {
	c := &Cluster{config: config}
	c.peers.Store(new(map[string]*Peer))
	if c.identity, err = newIdentity(); err != nil {
		return nil, err
	}
	if c.etcd, err = etcd.Open(ctx, config.Etcd, etcdTimeout); err != nil {
		return nil, err
	}
	c.root = c.etcd.Root() + "fn/"
	if err := c.listen(); err != nil {
		c.etcd.Close()
		return nil, fmt.Errorf("listen for other gateways: %w; give another --peer-listen", err)
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c, nil
}

// ID returns this gateway's id, which is new at each start.
func (c *Cluster) ID() string { return c.identity.id }

// Join offers an invoker to the other gateways, and has refresh called whenever the
// records may have changed. If etcd is down, it joins when that is back.
func (c *Cluster) Join(local Local, refresh func(context.Context) error) error {
	c.server = c.newServer(local)
	go func() { _ = c.server.ServeTLS(c.listener, "", "") }() // It ends at Leave.

	self := member{Name: c.config.Name, Addr: c.address}
	read := func(ctx context.Context) error { return errors.Join(c.listPeers(ctx), refresh(ctx)) }
	if !c.etcd.Down() {
		if err := c.register(self); err != nil {
			return err
		}
		if err := read(c.ctx); err != nil {
			return err
		}
	}
	c.background.Go(func() { c.stayRegistered(self) })
	c.background.Go(func() { c.follow(read) })
	return nil
}

// Leave gives up the membership and the claims, and lets the other gateways' calls
// finish until ctx ends.
func (c *Cluster) Leave(ctx context.Context) {
	c.cancel()
	c.background.Wait()
	_ = c.etcd.Do(ctx, time.Second, func(ctx context.Context, server *clientv3.Client) error {
		return etcd.Revoke(ctx, server, clientv3.LeaseID(c.lease.Load())) // Or it runs out.
	})
	if c.server != nil && c.server.Shutdown(ctx) != nil {
		c.server.Close()
	}
	c.listener.Close()
	c.etcd.Close()
}
