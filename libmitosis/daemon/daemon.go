// Package daemon runs a node: its seeds, page stores and pool of shells. It is
// what mitosisd calls.
//
// To start containers through libcontainer, a program that imports this package
// executes itself with the argument "init", and this package takes that over
// before main runs. The program needs cgo and root, and must not wait for child
// processes that it did not start.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	_ "github.com/runm-project/runm/internal/container/boot"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/node"
)

// libcontainer leaves some threads in a container's mount namespace for the
// runtime to end, which it never does to the main one. So main keeps that.
func init() { runtime.LockOSThread() }

// Values of Config.PoolSize.
const (
	DefaultPoolSize = 16
	NoPool          = -1
)

// Config is a node's settings. The zero value serves one machine.
type Config struct {
	// Node is the node's directory. Empty means $RUNM_NODE, or else /run/runm.
	Node string

	// Listen is the HOST:PORT at which to serve other nodes. Empty means none.
	Listen string
	// Advertise is the HOST:PORT in refs, if other nodes can't reach Listen.
	Advertise string
	// KeyFile holds the cluster key. A node needs it to listen, and to fork
	// from other nodes.
	KeyFile string

	// Engine serves children's memory: "user", "kernel", or "auto", which empty
	// means too. That takes the kernel's if its module is loaded.
	Engine string
	// RDMA names the device by which pages go to and from other nodes that have
	// one, unencrypted. Empty means none. It takes the kernel engine, and KeyFile.
	RDMA string
	// PoolSize is how many shells to keep ready. Zero means DefaultPoolSize.
	PoolSize int
	// Log receives the node's events, and never a key. Nil means text on stderr.
	Log *slog.Logger
	// Ready, if set, is called once the node takes requests. An error ends Run.
	Ready func() error
}

// Run runs a node until ctx ends or `runm daemon --stop` stops it, and then
// returns nil. The node's seeds and children end with it.
func Run(ctx context.Context, config Config) error {
	if err := control.RequireRoot(); err != nil {
		return err
	}
	switch {
	case config.Listen != "" && config.KeyFile == "":
		return errors.New("a node listens only with a cluster key; make one with `runm keygen FILE`, and give it with --key-file")
	case config.Advertise != "" && config.Listen == "":
		return errors.New("--advertise needs --listen")
	case !slices.Contains([]string{"", "auto", "user", "kernel"}, config.Engine):
		return fmt.Errorf("there is no engine %q; use auto, user or kernel", config.Engine)
	case config.RDMA != "" && config.Engine == "user":
		return errors.New("--rdma takes the kernel engine; leave out --engine user")
	case config.RDMA != "" && config.KeyFile == "":
		return errors.New("--rdma is for pages of other nodes, and needs --key-file")
	}
	dir, err := filepath.Abs(control.NodeDir(config.Node))
	if err != nil {
		return err
	}
	return node.Run(ctx, node.Config{
		Dir: dir, Listen: config.Listen, Advertise: config.Advertise, KeyFile: config.KeyFile,
		Engine: cmp.Or(config.Engine, "auto"), RDMA: config.RDMA,
		PoolSize: max(0, cmp.Or(config.PoolSize, DefaultPoolSize)),
		Log:      cmp.Or(config.Log, slog.New(slog.NewTextHandler(os.Stderr, nil))),
		Ready:    config.Ready,
	})
}
