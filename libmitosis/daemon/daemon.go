// Package daemon runs a node: its seeds, page stores and pool of shells. It is
// mitosisd, as part of another program.
//
// To start containers through libcontainer, a program that imports this package
// executes itself with the argument "init", and this package takes that over
// before main runs. It also locks the main goroutine to its thread. The program
// needs x86-64, cgo, root and the build tag seccomp, and must not wait for child
// processes that it did not start.
package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/runm-project/runm/internal/node"
	"github.com/runm-project/runm/internal/registry"
)

// NoPool is the Config.PoolSize that keeps no shell ready.
const NoPool = -1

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
	// PoolSize is how many shells to keep ready. Zero means mitosisd's default.
	PoolSize int
	// CacheSize is the most bytes of other nodes' seeds to keep, as far as they can be
	// fetched again. Zero means half of the machine's memory.
	CacheSize uint64
	// Lease is how long other nodes keep pages for this one without hearing from it, and
	// must be the same on all. Zero means mitosisd's default.
	Lease time.Duration
	// Patience is how long a fault waits while no node that has the page can be reached.
	// Zero means mitosisd's default.
	Patience time.Duration

	// Etcd makes the node a member of a cluster, by the name Name, or else the host's.
	Etcd Etcd
	Name string
	// Metrics is the HOST:PORT at which to serve /metrics and /healthz. Empty means none.
	Metrics string

	// Log receives the node's events, and never a key. Nil means text on stderr.
	Log *slog.Logger
	// Ready, if set, is called once the node takes requests. An error ends Run.
	Ready func() error
}

// Etcd is where a cluster keeps its names and members. It takes Config.KeyFile.
type Etcd struct {
	// Endpoints are http:// or https:// URLs.
	Endpoints []string
	// CAFile verifies the servers; CertFile and KeyFile are the client's certificate.
	CAFile, CertFile, KeyFile string
	User, PasswordFile        string
	// Prefix begins all keys. Empty means /runm.
	Prefix string
}

// Run runs a node until ctx ends or `runm daemon --stop` stops it, and then
// returns nil. The node's seeds and children end with it. If the program dies
// instead, mitosisd takes them over, if that is beside the program or on PATH.
func Run(ctx context.Context, config Config) error {
	etcd := config.Etcd
	return node.Run(ctx, node.Config{
		Dir: config.Node, Log: config.Log, Ready: config.Ready,
		Settings: node.Settings{
			Name: config.Name, Listen: config.Listen, Advertise: config.Advertise, KeyFile: config.KeyFile,
			Engine: config.Engine, RDMA: config.RDMA, Metrics: config.Metrics, Lease: config.Lease, Patience: config.Patience,
			PoolSize: max(0, cmp.Or(config.PoolSize, node.DefaultPoolSize)), CacheSize: config.CacheSize,
			Etcd: registry.Config{
				Endpoints: etcd.Endpoints, CAFile: etcd.CAFile, CertFile: etcd.CertFile, KeyFile: etcd.KeyFile,
				User: etcd.User, PasswordFile: etcd.PasswordFile, Prefix: etcd.Prefix,
			},
		},
	})
}
