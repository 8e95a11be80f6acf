package fn

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/fn/api"
	"github.com/runm-project/runm/internal/fn/catalog"
	"github.com/runm-project/runm/internal/fn/cluster"
	"github.com/runm-project/runm/internal/fn/coordinator"
	"github.com/runm-project/runm/internal/fn/invoker"
)

const (
	// grace is how long calls may go on after a signal.
	grace = 30 * time.Second
	// retireInterval is how soon the seed of an updated function is reclaimed.
	retireInterval = 500 * time.Millisecond
)

// serve runs a gateway until ctx ends.
func serve(ctx context.Context, s *settings) error {
	if os.Geteuid() != 0 {
		return errors.New("containers need root; run this with sudo")
	}
	log := slog.New(slog.NewTextHandler(os.Stderr, nil))
	s.invoker.Log, s.cluster.Log, s.cluster.Etcd.Log = log, log, log

	// Before anything is swept from the directory.
	lock, err := lockDir(s.dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	listener, err := net.ListenTCP("tcp", s.addr)
	if err != nil {
		return fmt.Errorf("%w; give another --listen", err)
	}
	defer listener.Close()
	local, err := invoker.New(s.invoker)
	if err != nil {
		return err
	}
	defer local.Close()

	config := coordinator.Config{Name: s.cluster.Name, Local: local, Queue: s.queue, Lease: s.cluster.Lease, Log: log}
	var records *catalog.Catalog
	if len(s.cluster.Etcd.Endpoints) == 0 {
		file, err := catalog.OpenFile(s.records)
		if err != nil {
			return err
		}
		defer file.Close()
		records = catalog.New(file)
		if _, err := records.Refresh(ctx); err != nil {
			return err
		}
	} else {
		if config.Cluster, err = cluster.Dial(ctx, s.cluster); err != nil {
			return err
		}
		defer withGrace(config.Cluster.Leave)
		records = catalog.New(config.Cluster.Records())
		refresh := func(ctx context.Context) error {
			_, err := records.Refresh(ctx)
			return err
		}
		if err := config.Cluster.Join(local, refresh); err != nil {
			return err
		}
	}
	return serveAPI(ctx, listener, &api.Server{
		Catalog: records, Coordinator: coordinator.New(config), Token: s.token, MaxBody: s.invoker.MaxBody, Log: log,
	})
}

func serveAPI(ctx context.Context, listener net.Listener, s *api.Server) error {
	server := &http.Server{
		Handler: s.Handler(), ReadHeaderTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelWarn),
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	failed := make(chan error, 1)
	serving.Go(func() { failed <- server.Serve(listener) })
	s.Log.Info("gateway is ready", "url", "http://"+listener.Addr().String())

	for {
		select {
		case <-time.After(retireInterval):
			s.Coordinator.Retire(s.Catalog.View().Obsolete)
		case err := <-failed:
			return err
		case <-ctx.Done():
			s.Log.Info("gateway is stopping")
			withGrace(func(ctx context.Context) { _ = server.Shutdown(ctx) }) // Close ends the rest.
			return server.Close()
		}
	}
}

func withGrace(stop func(context.Context)) {
	ctx, cancel := context.WithTimeout(context.Background(), grace)
	defer cancel()
	stop(ctx)
}

func lockDir(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		lock.Close()
		return nil, fmt.Errorf("another gateway serves the node %s; stop it, or give another --node", filepath.Dir(dir))
	}
	return lock, nil
}
