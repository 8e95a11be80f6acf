// Package node is the daemon: the seeds that a node has, its children, and the
// requests of its local socket and of other nodes. It may import any package
// but cli, container and libmitosis.
package node

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/runm-project/runm/internal/capture"
	"github.com/runm-project/runm/internal/confine"
	_ "github.com/runm-project/runm/internal/container/boot" // A container's init is this program.
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/metrics"
	"github.com/runm-project/runm/internal/placeholder"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/registry"
	"github.com/runm-project/runm/internal/transport"
	"github.com/runm-project/runm/internal/warden"
	"github.com/runm-project/runm/leanpool"
)

// libcontainer leaves some threads in a container's mount namespace for the
// runtime to end, which it never does to the main one. So main keeps that.
func init() { runtime.LockOSThread() }

// node is a running daemon.
type node struct {
	config Config
	log    *slog.Logger
	ctx    context.Context // ends when the daemon stops
	stop   context.CancelCauseFunc
	// closers undo what start has done, last first.
	closers []func()

	id       ref.ID
	since    time.Time
	addr     string // in refs; empty unless it was told to listen
	listens  bool
	draining atomic.Bool
	cluster  *ref.ClusterKey
	peers    *transport.Client
	suspects suspects
	registry *registry.Registry // nil without etcd

	engine engine.Engine
	module *kmod.Device   // nil on the user engine
	fabric *fabric.Fabric // nil without RDMA
	// granting is held for reading while a grant takes its pages, and for writing
	// while a seed lets go of its parent's.
	granting sync.RWMutex

	gate     placeholder.Gate
	warden   *warden.Warden
	pool     *leanpool.Pool
	capturer capture.Capturer
	digests  digest.Cache
	filters  confine.Compiler

	seeds    seedTable
	cache    cache
	children childTable
	spares   spareTable
	orphans  orphanage
	offered  sync.Map // the directories of the fork sockets
	metrics  *metrics.Metrics
	killed   atomic.Uint64

	socket control.Server
	orders chan error
	// steps is held for reading by whatever a handover should not cut short.
	steps sync.RWMutex
	// inherited is set if the last daemon has left seeds or containers.
	inherited bool
	recording sync.Mutex
	record    *ledger.Record

	// background counts the goroutines of seeds and children.
	background sync.WaitGroup
}

var errStopping = errors.New("the node's daemon was stopped")

// Run runs a node until ctx ends or it is told to stop, and its seeds and children
// end with it. After ErrHandOver or ErrRestart they go on, as they may after any
// error if the daemon is Alone: its process must then exit, or execute another.
func Run(ctx context.Context, config Config) error {
	if err := config.complete(); err != nil {
		return err
	}
	n := &node{config: config, log: config.Log, id: ref.NewID(), since: time.Now(), orders: make(chan error, 1)}
	n.capturer.Digests, n.metrics = &n.digests, metrics.New(n.figures)
	n.ctx, n.stop = context.WithCancelCause(context.WithoutCancel(ctx))

	err := n.start(ctx)
	if err == nil {
		err = n.serve(ctx)
	}
	if errors.Is(err, ErrHandOver) || errors.Is(err, ErrRestart) || !errors.Is(err, errStopping) && n.inherited && config.Alone {
		return err
	}
	n.stop(errStopping)
	for _, f := range slices.Backward(n.closers) {
		f()
	}
	if errors.Is(err, errStopping) {
		return nil
	}
	return err
}

func (n *node) onClose(f func()) { n.closers = append(n.closers, f) }

// start does all that may fail for a bad setting, as far as it can, before it
// touches what the last daemon has left.
func (n *node) start(ctx context.Context) error {
	if err := n.lockDir(ctx); err != nil {
		return err
	}
	estate, err := n.startWarden()
	if err != nil {
		return err
	}
	if err := n.startEngine(); err != nil {
		return err
	}
	n.onClose(n.gate.Close)
	if err := n.joinCluster(ctx); err != nil {
		return err
	}
	n.onClose(n.capturer.Wait)
	n.onClose(n.background.Wait)
	serveInherited, err := n.takeOver(estate)
	if err != nil {
		return err
	}
	n.sweepRoots()
	n.sweepForkSockets()
	err = errors.Join(n.startPool(), n.servePeers(), n.serveMetrics())
	serveInherited()
	return err
}

func (n *node) startPool() (err error) {
	if !engine.Without("spares") {
		n.spares.room = n.config.PoolSize
	}
	name := sha256.Sum256([]byte(n.config.Dir))
	n.pool, err = leanpool.New(leanpool.Config{
		Name:       fmt.Sprintf("%x", name[:6]),
		Size:       n.config.PoolSize,
		Namespaces: leanpool.Namespaces{Network: true, IPC: true, UTS: true},
		Cgroup:     true,
		OnError:    func(err error) { n.log.Warn("a shell could not be made", "error", err) },
	})
	if err != nil && n.config.StandIn { // Another would fail as well.
		n.log.Warn("the stand-in has no pool", "error", err)
		n.pool, err = leanpool.New(leanpool.Config{})
	}
	if err == nil {
		n.onClose(func() {
			n.background.Wait() // Children's cgroups lie in the pool's.
			n.closePool()
		})
	}
	return err
}

func (n *node) closePool() {
	n.spares.close()
	if err := n.pool.Close(); err != nil {
		n.log.Warn("shells were left behind", "error", err)
	}
}

// serve answers on the local socket until the daemon stops or hands over.
func (n *node) serve(ctx context.Context) error {
	if n.config.StandIn && !n.inherited {
		return errStopping
	}
	n.announce()
	n.background.Go(n.watchCache)
	n.background.Go(warmUp)
	n.log.Info("node is ready", "dir", n.config.Dir, "address", n.servesAt(), "engine", n.engine.Name(), "standIn", n.config.StandIn)
	if n.config.Ready != nil {
		if err := n.config.Ready(); err != nil {
			return err
		}
	}
	n.socket.Handlers = n.handlers()
	var serving sync.WaitGroup
	serving.Go(func() { n.socket.Serve(n.ctx) })
	n.onClose(serving.Wait)

	for {
		var order error
		select {
		case <-ctx.Done():
			order = errStopping
		case <-n.ctx.Done():
			order = context.Cause(n.ctx)
		case order = <-n.orders:
		case order = <-n.config.Orders:
		}
		switch {
		case errors.Is(order, ErrReload):
			_ = n.reload() // It is logged.
		case errors.Is(order, ErrHandOver), errors.Is(order, ErrRestart):
			return n.handOver(order)
		default:
			n.log.Info("node is stopping")
			return order
		}
	}
}

func (n *node) handlers() control.Handlers {
	h := make(control.Handlers)
	control.Prepare.Handle(h, n.prepare)
	control.Examine.Handle(h, n.examine)
	control.List.Handle(h, n.list)
	control.Inspect.Handle(h, n.inspect)
	control.Renew.Handle(h, n.renew)
	control.Reclaim.Handle(h, n.reclaim)
	control.Export.Handle(h, n.export)
	control.Import.Handle(h, n.importSeed)
	control.Offer.Handle(h, n.offer)
	control.Fork.Handle(h, n.fork)
	control.Open.Handle(h, n.open)
	control.Resume.Handle(h, n.resume)
	control.Start.Handle(h, n.startChild)
	control.Lend.Handle(h, n.lend)
	control.Nodes.Handle(h, n.listNodes)
	control.Drain.Handle(h, n.drainNode)
	control.Describe.Handle(h, func(context.Context, *control.Session, control.None) (control.NodeInfo, error) {
		return n.describeNode(), nil
	})
	for op, f := range map[control.Op[control.None, control.None]]func() error{
		control.Reload:  n.reload,
		control.Restart: func() error { return n.order(ErrRestart) },
		control.Yield:   n.yield,
		control.Stop: func() error {
			n.stop(errStopping)
			return nil
		},
	} {
		op.Handle(h, func(context.Context, *control.Session, control.None) (control.None, error) {
			return control.None{}, f()
		})
	}
	return h
}
