package node

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/ref"
	"github.com/runm-project/runm/internal/registry"
)

// The defaults and limits of Settings.
const (
	DefaultPoolSize = 16
	DefaultLease    = 30 * time.Second
	DefaultPatience = 10 * time.Second

	minCacheSize = 16 << 20
	minLease     = 600 * time.Millisecond
	maxLease     = 10 * time.Minute
)

// Settings are what an operator chooses. But for PoolSize, zero means the default.
type Settings struct {
	Name              string
	Listen, Advertise string
	KeyFile           string
	Engine            string // auto, user or kernel
	RDMA              string // a device
	PoolSize          int
	CacheSize         uint64
	// Lease is how long other nodes keep pages for this one without hearing from it.
	Lease time.Duration
	// Patience is how long a fault waits while no holder can be reached.
	Patience time.Duration
	Metrics  string // where to serve them
	Etcd     registry.Config
}

// Config is a node's settings, and how its daemon is run.
type Config struct {
	Settings
	Dir   string
	Log   *slog.Logger
	Ready func() error // may be nil

	// Alone is set if the daemon is all that its process does, so that it can hand over.
	Alone bool
	// StandIn takes the settings of the last daemon, and runs only if that has left
	// anything. Automatic becomes a stand-in after a daemon that was not Automatic.
	Automatic, StandIn bool
	// Orders takes ErrHandOver, ErrRestart and ErrReload, as from signals.
	Orders <-chan error
}

func (c *Config) complete() (err error) {
	if err := errors.Join(control.RequireRoot(), c.check()); err != nil {
		return err
	}
	c.Dir = control.NodeDir(c.Dir)
	// A stand-in has another working directory.
	for _, path := range []*string{&c.Dir, &c.KeyFile, &c.Etcd.CAFile, &c.Etcd.CertFile, &c.Etcd.KeyFile, &c.Etcd.PasswordFile} {
		if *path != "" && err == nil {
			*path, err = filepath.Abs(*path)
		}
	}
	host, _ := os.Hostname() // The id names it then.
	c.Name, c.Engine = cmp.Or(c.Name, host), cmp.Or(c.Engine, "auto")
	c.Lease, c.Patience, c.CacheSize = cmp.Or(c.Lease, DefaultLease), cmp.Or(c.Patience, DefaultPatience), cmp.Or(c.CacheSize, totalMemory()/2)
	c.Log = cmp.Or(c.Log, slog.New(slog.NewTextHandler(os.Stderr, nil)))
	return err
}

func (s *Settings) check() error {
	const needsKey = "only with a cluster key; make one with `runm keygen FILE`, and give it with --key-file"
	etcd := s.Etcd
	switch {
	case s.Listen != "" && s.KeyFile == "":
		return errors.New("a node listens " + needsKey)
	case len(etcd.Endpoints) > 0 && s.KeyFile == "":
		return errors.New("a node uses etcd " + needsKey)
	case len(etcd.Endpoints) == 0 && etcd.CAFile+etcd.CertFile+etcd.KeyFile+etcd.User+etcd.PasswordFile+etcd.Prefix != "":
		return errors.New("the other --etcd flags need --etcd URLS")
	case s.Advertise != "" && s.Listen == "":
		return errors.New("--advertise needs --listen")
	case !slices.Contains([]string{"", "auto", "user", "kernel"}, s.Engine):
		return fmt.Errorf("there is no engine %q; use auto, user or kernel", s.Engine)
	case s.RDMA != "" && s.Engine == "user":
		return errors.New("--rdma takes the kernel engine; leave out --engine user")
	case s.RDMA != "" && s.KeyFile == "":
		return errors.New("--rdma is for pages of other nodes, and needs --key-file")
	case s.PoolSize < 0:
		return errors.New("--pool-size can't be negative")
	case s.CacheSize != 0 && s.CacheSize < minCacheSize:
		return errors.New("--cache-size must be 16MiB or more")
	case s.Lease != 0 && (s.Lease < minLease || s.Lease > maxLease):
		return fmt.Errorf("--lease must be from %v to %v", minLease, maxLease)
	case s.Patience < 0:
		return errors.New("--patience can't be negative")
	case s.Name != "":
		return ref.CheckName(s.Name)
	}
	return nil
}

func totalMemory() uint64 {
	var info unix.Sysinfo_t
	_ = unix.Sysinfo(&info) // It can't fail.
	return info.Totalram * uint64(info.Unit)
}
