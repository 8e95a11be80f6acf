// Package daemoncli is mitosisd's command line. Only cmd/mitosisd imports it.
package daemoncli

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/check"
	"github.com/runm-project/runm/libmitosis/daemon"
)

// Main runs the daemon with the given arguments, and returns the exit status.
func Main(args []string) int {
	var config daemon.Config
	flags := flag.NewFlagSet("mitosisd", flag.ExitOnError)
	flags.StringVar(&config.Node, "node", "", "keep the node's socket and state in `DIR`")
	flags.StringVar(&config.Listen, "listen", "", "serve other nodes at `HOST:PORT`; needs --key-file")
	flags.StringVar(&config.Advertise, "advertise", "", "put `HOST:PORT` into refs, not the address of --listen")
	flags.StringVar(&config.KeyFile, "key-file", "", "trust the nodes that have the cluster key in `FILE`")
	flags.StringVar(&config.Engine, "engine", "auto", "serve memory by this engine: auto, user or kernel")
	flags.StringVar(&config.RDMA, "rdma", "", "move pages between nodes by RDMA on `DEVICE`, unencrypted")
	poolSize := flags.Int("pool-size", daemon.DefaultPoolSize, "keep `N` shells ready")
	detached := flags.Bool("detached", false, "leave the caller's cgroups, and close its descriptors")
	checkOnly := flags.Bool("check", false, "say what this host supports, and exit")
	_ = flags.Parse(args) // It exits on an error.

	var err error
	switch {
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case *poolSize < 0:
		err = errors.New("--pool-size can't be negative")
	case *checkOnly:
		err = check.Report(os.Stdout, config.Node)
	default:
		if config.PoolSize = *poolSize; config.PoolSize == 0 {
			config.PoolSize = daemon.NoPool
		}
		err = run(config, *detached)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "mitosisd:", err)
		return 1
	}
	return 0
}

func run(config daemon.Config, detached bool) error {
	if detached {
		if err := detach(); err != nil {
			return err
		}
	}
	config.Ready = notifier()
	// Its heap is small and each fork leaves garbage, so collect less often.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400)
	}
	// A terminal or a log pipe that goes away must not take the children along.
	signal.Notify(make(chan os.Signal, 1), unix.SIGHUP, unix.SIGPIPE)
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGINT, unix.SIGTERM)
	defer stop()
	return daemon.Run(ctx, config)
}
