package node

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"time"

	"github.com/runm-project/runm/internal/child"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ledger"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/warden"
)

// What a daemon may be ordered to do. A handover is a death at a quiet moment, so
// there is one way from a daemon to the next.
var (
	ErrHandOver = errors.New("the daemon hands over")
	ErrRestart  = errors.New("the daemon restarts")
	ErrReload   = errors.New("the daemon reloads its key")
)

// quietTimeout is how long a handover waits for the requests in hand.
const quietTimeout = 5 * time.Second

// savedNode begins the node's record. Its changes say whether it is draining.
type savedNode struct {
	Settings Settings
	ID       ref.ID
	Since    time.Time
	Addr     string
	Engine   string
	Socket   ledger.FD
	Draining bool
	// Automatic is set if nobody gave the daemon any flags, which the next would lack.
	Automatic bool
}

func (n *node) order(order error) error {
	if !n.config.Alone {
		return errors.New("this daemon is part of another program; restart that")
	}
	n.socket.Pause() // So that the caller's next request reaches the next daemon.
	select {
	case n.orders <- order:
	default:
	}
	return nil
}

func (n *node) yield() error {
	if !n.config.StandIn {
		return errors.New("this daemon is no stand-in")
	}
	return n.order(ErrHandOver)
}

// handOver waits for a quiet moment. With nothing to hand over, the daemon stops.
func (n *node) handOver(order error) error {
	n.socket.Pause()
	deadline := time.Now().Add(quietTimeout)
	await := func(busy func() bool) {
		for busy() && time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
		}
	}
	await(n.socket.Busy)
	if errors.Is(order, ErrHandOver) && len(n.seeds.all()) == 0 && !n.hasForkSockets() {
		return errStopping
	}
	quiet := make(chan struct{})
	go func() {
		n.steps.Lock() // For good.
		close(quiet)
	}()
	select {
	case <-quiet:
	case <-time.After(time.Until(deadline)):
	}
	n.closePool()
	if n.registry != nil {
		n.registry.Abandon()
	}
	await(n.gate.Busy)
	n.log.Info("node is handed over", "seeds", len(n.seeds.all()))
	return order
}

// startWarden returns what the last daemon has left, or nil, and settles what
// follows from that: the node's id, its engine and a stand-in's settings.
func (n *node) startWarden() (estate *ledger.Estate, err error) {
	dir := n.config.Dir
	config := warden.Config{
		ReasonFile: child.ReasonFile, Reason: "the node's daemon died, and no other could take over its memory",
		Posts: filepath.Join(dir, "warden.lock"), Lock: control.LockPath(dir), Log: control.LogPath(dir),
	}
	if path, err := control.DaemonPath(); err == nil {
		config.StandIn = []string{path, "--node", dir, "--stand-in"}
	}
	if n.warden, err = warden.Start(config); err != nil {
		return nil, err
	}
	n.onClose(n.warden.Close)
	last := n.warden.Predecessor()
	if last == nil && n.config.StandIn {
		return nil, errors.New("no daemon has left anything to stand in for")
	}
	if last == nil {
		return nil, nil
	}

	var was savedNode
	if estate, err = ledger.Open(last.Pid, last.Pidfd); err == nil {
		was, err = readNode(estate)
	}
	if err != nil {
		return nil, fmt.Errorf("read what the last daemon has left: %w", err)
	}
	n.id, n.since = was.ID, was.Since
	n.draining.Store(was.Draining)
	if n.config.StandIn = n.config.StandIn || n.config.Automatic && !was.Automatic; n.config.StandIn {
		n.config.Settings, n.addr = was.Settings, was.Addr
	}
	if len(estate.All(seedKind)) > 0 && n.config.Engine == "auto" {
		n.config.Engine = was.Engine
	} else if len(estate.All(seedKind)) > 0 && n.config.Engine != was.Engine {
		return nil, fmt.Errorf("the node's seeds are on the %s engine; leave out --engine, or end them with `runm daemon --stop`", was.Engine)
	}
	return estate, nil
}

func readNode(estate *ledger.Estate) (was savedNode, _ error) {
	records := estate.All("node")
	if len(records) == 0 {
		return was, nil
	}
	draining, err := ledger.Read[bool](records[0], &was)
	if len(draining) > 0 {
		was.Draining = draining[len(draining)-1]
	}
	return was, err
}

// takeOver copies the last daemon's estate into this one's ledger, and puts the
// warden on duty. Until then it changes nothing. serve starts what it has taken.
func (n *node) takeOver(estate *ledger.Estate) (serve func(), err error) {
	var starts []func()
	if estate != nil {
		if err := n.gate.Inherit(estate); err != nil {
			return nil, err
		}
		for _, inherit := range []func(*ledger.Estate) ([]func(), error){
			n.capturer.Inherit, n.inheritSeeds, n.inheritChildren, n.inheritBuilds, n.inheritForkSockets,
		} {
			more, err := inherit(estate)
			if err != nil {
				return nil, fmt.Errorf("take over from the last daemon: %w", err)
			}
			starts = append(starts, more...)
		}
		n.gate.Answer(estate)
	}
	if n.socket.Listener, err = n.listen(estate); err != nil {
		return nil, err
	}
	if err := n.saveNode(); err != nil {
		return nil, err
	}
	if err := n.warden.Relieve(); err != nil {
		return nil, err
	}
	n.onClose(func() {
		n.record.Close()
		n.socket.Listener.Close()
		_ = control.Unlisten(n.config.Dir) // A stale socket does no harm.
	})
	if n.inherited = len(starts) > 0; n.inherited {
		n.log.Info("node is taken over", "seeds", len(n.seeds.all()), "children", n.children.count())
	}
	return func() {
		n.gate.Serve()
		for _, start := range starts {
			start()
		}
	}, nil
}

// listen returns the last daemon's socket if it can, with those who wait on it.
func (n *node) listen(estate *ledger.Estate) (*net.UnixListener, error) {
	if estate != nil {
		if was, _ := readNode(estate); was.Socket != 0 && control.HasSocket(n.config.Dir) {
			return inheritListener(estate, was.Socket)
		}
	}
	return control.Listen(n.config.Dir)
}

func inheritListener(estate *ledger.Estate, fd ledger.FD) (*net.UnixListener, error) {
	file, err := estate.File(fd)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return control.ListenOn(file)
}

func (n *node) saveNode() (err error) {
	settings := n.config.Settings
	settings.Etcd.Log = nil
	n.record, err = ledger.New("node", savedNode{
		Settings: settings, ID: n.id, Since: n.since, Addr: n.addr, Engine: n.engine.Name(),
		Socket: ledger.Of(n.socket.Listener), Draining: n.draining.Load(), Automatic: n.config.Automatic && !n.config.StandIn,
	})
	return err
}
