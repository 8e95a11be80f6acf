package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/registry"
	"github.com/runm-project/runm/internal/transport"
)

// joinCluster loads the key, settles the node's address, and opens etcd. A stand-in
// goes on without what it can't have: it is the children's last chance.
func (n *node) joinCluster(ctx context.Context) (err error) {
	lenient := func(err error) error {
		if err != nil && n.config.StandIn {
			n.log.Error("the stand-in is cut off from its cluster", "error", err)
			return nil
		}
		return err
	}
	if n.cluster, err = n.loadKey(); lenient(err) != nil {
		return err
	}
	n.cluster = cmp.Or(n.cluster, ref.NewClusterKey())
	if n.peers, err = transport.NewClient(n.cluster); err != nil {
		return err
	}
	n.onClose(n.peers.Close)
	if n.listens = n.config.Listen != "" && !n.config.StandIn; n.listens {
		if n.addr, err = advertised(n.config.Listen, n.config.Advertise); err != nil {
			return err
		}
	}
	if len(n.config.Etcd.Endpoints) == 0 {
		return nil
	}
	etcd := n.config.Etcd
	etcd.Log = n.log
	if n.registry, err = registry.Open(ctx, etcd); err != nil {
		return lenient(err)
	}
	n.onClose(n.registry.Close)
	return nil
}

// advertised returns the address for refs. For a listener on every interface, that
// is the machine's first one. Its port may still be zero.
func advertised(listen, given string) (string, error) {
	if given != "" {
		return given, ref.CheckAddr(given)
	}
	listener, err := net.ResolveTCPAddr("tcp", listen)
	if err != nil {
		return "", fmt.Errorf("--listen takes HOST:PORT: %w", err)
	}
	port := listener.AddrPort().Port()
	if ip := listener.AddrPort().Addr().Unmap(); ip.IsValid() && !ip.IsUnspecified() {
		return netip.AddrPortFrom(ip, port).String(), nil
	}
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return "", err
	}
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().IsGlobalUnicast() {
			return netip.AddrPortFrom(prefix.Addr(), port).String(), nil
		}
	}
	return "", errors.New("this machine has no address at which other nodes could reach it; give one with --advertise")
}

// servesAt returns where other nodes can read from this one now, if they can.
func (n *node) servesAt() string {
	if n.listens {
		return n.addr
	}
	return ""
}

// reload takes up the key file as it is now.
func (n *node) reload() error {
	keys, err := n.loadKey()
	if err != nil {
		n.log.Error("the keys stay as they were", "error", err)
		return err
	}
	n.cluster.Replace(keys)
	n.log.Info("keys are reloaded", "fingerprints", keys.Fingerprints())
	for _, s := range n.seeds.all() {
		n.keepName(n.ctx, s)
	}
	return nil
}

func (n *node) member() registry.Member {
	return registry.Member{
		ID: n.id, Name: cmp.Or(n.config.Name, n.id.String()), Addr: n.servesAt(), Engine: n.engine.Name(),
		Version: control.Version, Draining: n.draining.Load(), Since: n.since,
	}
}

func (n *node) announce() {
	if n.registry != nil {
		n.registry.Announce(n.member())
	}
}

// advertise tells the cluster what this node has of a seed.
func (n *node) advertise(s *seed) {
	if n.registry != nil {
		n.registry.Hold(n.holding(s))
	}
}

func (n *node) holding(s *seed) registry.Holding {
	info := n.describe(s)
	return registry.Holding{
		Seed: s.ref.ID, Node: n.id, Addr: n.servesAt(), Role: info.Role, Whole: s.isKeeper(),
		Name: info.Name, Scope: info.Scope, Parent: info.Parent.ID, Status: info.Status,
		MemoryBytes: info.MemoryBytes, StoreBytes: info.StoreBytes + info.HeldBytes, Children: info.Children, Expires: info.Expires,
	}
}

// survey returns the cluster's nodes and what they hold, this one's as it is now.
// With an error, it returns this node alone.
func (n *node) survey(ctx context.Context) (members []registry.Member, holdings []registry.Holding, err error) {
	if n.registry != nil {
		if members, err = n.registry.Members(ctx); err == nil {
			holdings, err = n.registry.Holdings(ctx)
		}
	}
	members = append(slices.DeleteFunc(members, func(m registry.Member) bool { return err != nil || m.ID == n.id }), n.member())
	holdings = slices.DeleteFunc(holdings, func(h registry.Holding) bool { return h.Node == n.id })
	for _, s := range n.liveSeeds() {
		holdings = append(holdings, n.holding(s))
	}
	slices.SortFunc(members, func(a, b registry.Member) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Addr, b.Addr))
	})
	return members, holdings, err
}

func infoOf(m registry.Member) control.NodeInfo {
	info := control.NodeInfo{ID: m.ID.String(), Name: m.Name, Addr: m.Addr, Status: "ready", Engine: m.Engine, Version: m.Version, Since: m.Since.UTC()}
	if m.Draining {
		info.Status = "draining"
	}
	return info
}

func (n *node) describeNode() control.NodeInfo {
	info := infoOf(n.member())
	info.Self, info.Addr, info.RDMA, info.Keys, info.StandIn = true, n.addr, n.config.RDMA, n.cluster.Fingerprints(), n.config.StandIn
	if info.StandIn && n.addr != "" {
		info.Status = "stand-in"
	}
	return info
}

func (n *node) listNodes(ctx context.Context, _ *control.Session, _ control.None) ([]control.NodeInfo, error) {
	members, holdings, err := n.survey(ctx)
	if err != nil {
		return nil, err
	}
	infos, byID := make([]control.NodeInfo, len(members)), make(map[ref.ID]*control.NodeInfo)
	for i, m := range members {
		if infos[i], byID[m.ID] = infoOf(m), &infos[i]; m.ID == n.id {
			infos[i] = n.describeNode()
		}
	}
	for _, h := range holdings {
		if info := byID[h.Node]; info != nil {
			info.Seeds, info.Children, info.StoreBytes = info.Seeds+1, info.Children+h.Children, info.StoreBytes+h.StoreBytes
		}
	}
	return infos, nil
}
