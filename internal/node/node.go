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
	"os"
	"path/filepath"
	"sync"

	"github.com/runm-project/runm/internal/capture"
	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/confine"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/digest"
	"github.com/runm-project/runm/internal/engine"
	"github.com/runm-project/runm/internal/fabric"
	"github.com/runm-project/runm/internal/kmod"
	"github.com/runm-project/runm/internal/placeholder"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/transport"
	"github.com/runm-project/runm/internal/warden"
	"github.com/runm-project/runm/leanpool"
)

// Config is a node's settings, all of them filled in.
type Config struct {
	Dir               string
	Listen, Advertise string
	KeyFile           string
	Engine            string // auto, user or kernel
	RDMA              string // a device, or empty
	PoolSize          int
	Log               *slog.Logger
	Ready             func() error // may be nil
}

// node is a running daemon.
type node struct {
	dir  string
	log  *slog.Logger
	ctx  context.Context // ends when the daemon stops
	stop context.CancelCauseFunc

	id      ref.ID // as a holder of other nodes' seeds
	addr    string // empty unless it listens
	cluster *ref.ClusterKey
	peers   *transport.Client

	engine     engine.Engine
	module     *kmod.Device   // nil on the user engine
	fabric     *fabric.Fabric // nil without RDMA
	rdmaDevice string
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
	children childTable
	// background counts the goroutines of seeds and children.
	background sync.WaitGroup
}

var errStopping = errors.New("the node's daemon was stopped")

// Run runs a node until ctx ends or it is told to stop. Its children end with it.
func Run(ctx context.Context, config Config) error {
	unlock, err := lockDir(ctx, config.Dir)
	if err != nil {
		return err
	}
	defer unlock()

	n := &node{dir: config.Dir, log: config.Log, id: ref.NewID()}
	n.capturer.Digests = &n.digests
	n.ctx, n.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	defer n.stop(errStopping)
	defer context.AfterFunc(ctx, func() { n.stop(errStopping) })()

	defer n.stopEngine()
	if err := n.startEngine(config); err != nil {
		return err
	}
	if n.warden, err = warden.Start(child.ReasonFile, "the node's daemon died, and nothing else can serve its memory"); err != nil {
		return err
	}
	defer n.warden.Close()
	defer n.gate.Close()
	n.sweepRoots()
	if err := os.RemoveAll(filepath.Join(n.dir, socketsDir)); err != nil {
		return err
	}
	if n.pool, err = newPool(config); err != nil {
		return err
	}
	defer func() {
		if err := n.pool.Close(); err != nil {
			n.log.Warn("shells were left behind", "error", err)
		}
	}()

	if n.cluster, err = loadKey(config); err != nil {
		return err
	}
	if n.peers, err = transport.NewClient(n.cluster); err != nil {
		return err
	}
	defer n.peers.Close()
	return n.serve(config)
}

func (n *node) serve(config Config) error {
	defer n.capturer.Wait()
	defer n.background.Wait()
	defer n.stop(errStopping)
	if config.Listen != "" {
		if err := n.servePeers(config); err != nil {
			return err
		}
	}
	socket, err := control.Listen(config.Dir)
	if err != nil {
		return err
	}
	n.log.Info("node is ready", "dir", config.Dir, "address", n.addr, "engine", n.engine.Name())
	if config.Ready != nil {
		if err := config.Ready(); err != nil {
			n.stop(err)
		}
	}

	h := make(control.Handlers)
	control.Prepare.Handle(h, n.prepare)
	control.Examine.Handle(h, n.examine)
	control.Describe.Handle(h, n.describeNode)
	control.List.Handle(h, n.list)
	control.Inspect.Handle(h, n.inspect)
	control.Renew.Handle(h, n.renew)
	control.Reclaim.Handle(h, n.reclaim)
	control.Offer.Handle(h, n.offer)
	control.Fork.Handle(h, n.fork)
	control.Open.Handle(h, n.open)
	control.Resume.Handle(h, n.resume)
	control.Start.Handle(h, n.start)
	control.Stop.Handle(h, func(context.Context, *control.Session, control.None) (control.None, error) {
		n.stop(errStopping)
		return control.None{}, nil
	})
	h.Serve(n.ctx, socket)

	n.log.Info("node is stopping")
	if cause := context.Cause(n.ctx); !errors.Is(cause, errStopping) {
		return errors.Join(cause, control.Unlisten(config.Dir))
	}
	return control.Unlisten(config.Dir)
}

func newPool(config Config) (*leanpool.Pool, error) {
	name := sha256.Sum256([]byte(config.Dir))
	return leanpool.New(leanpool.Config{
		Name:       fmt.Sprintf("%x", name[:6]),
		Size:       config.PoolSize,
		Namespaces: leanpool.Namespaces{Network: true, IPC: true, UTS: true},
		Cgroup:     true,
		OnError:    func(err error) { config.Log.Warn("a shell could not be made", "error", err) },
	})
}
