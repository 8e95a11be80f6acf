// Package daemoncli is mitosisd's command line. Only cmd/mitosisd imports it, and
// it may import any package but cli and container.
package daemoncli

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/check"
	"github.com/runm-project/runm/internal/control"
	"github.com/runm-project/runm/internal/daemonflag"
	"github.com/runm-project/runm/internal/node"
)

// Main runs the daemon with the given arguments, and returns the exit status.
func Main(args []string) int {
	config, given := node.Config{Alone: true}, make(values)
	flags := flag.NewFlagSet("mitosisd", flag.ExitOnError)
	flags.StringVar(&config.Dir, "node", "", "keep the node's socket and state in `DIR`")
	for _, f := range daemonflag.All() {
		flags.String(f.Name, f.Default, f.Usage)
	}
	flags.BoolVar(&config.Automatic, "detached", false, "leave the caller's cgroups, and close its descriptors")
	flags.BoolVar(&config.StandIn, "stand-in", false, "serve what the last daemon has left, until another comes")
	checkOnly := flags.Bool("check", false, "say what this host supports, and exit")
	_ = flags.Parse(args) // It exits on an error.
	flags.Visit(func(f *flag.Flag) { given[f.Name] = strings.TrimSpace(f.Value.String()) })

	var err error
	switch {
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case *checkOnly:
		err = check.Report(os.Stdout, config.Dir)
	default:
		if err = configure(&config, given); err == nil {
			err = run(config)
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "mitosisd:", err)
		return 1
	}
	return 0
}

// configure reads no file for a stand-in, which has the last daemon's settings.
func configure(config *node.Config, given values) (err error) {
	if file := given["config"]; file != "" || filepath.Clean(control.NodeDir(config.Dir)) == control.DefaultNode && !config.StandIn {
		if err := given.addFile(cmp.Or(file, daemonflag.DefaultFile), file == ""); err != nil {
			return err
		}
	}
	if config.Settings, err = given.settings(); err == nil {
		config.Log, err = given.logger()
	}
	return err
}

func run(config node.Config) error {
	// By the time of a restart, an upgrade has deleted the file that is running.
	self, err := os.Executable()
	if err == nil && config.Automatic {
		err = detach()
	}
	if err != nil {
		return err
	}
	config.Ready, config.Orders = notifier(), ordersFromSignals()
	// Each fork leaves garbage, so a small heap should be collected rarely. One of thousands
	// of children should not grow to match. Ballast does both, and its pages are never touched.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
		defer runtime.KeepAlive(make([]byte, 24<<20))
	}
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGINT)
	defer stop()

	switch err := node.Run(ctx, config); {
	case errors.Is(err, node.ErrHandOver):
		return nil
	case errors.Is(err, node.ErrRestart):
		return fmt.Errorf("execute %s: %w", self, syscall.Exec(self, os.Args, os.Environ()))
	default:
		return err
	}
}

func ordersFromSignals() <-chan error {
	signals, orders := make(chan os.Signal, 4), make(chan error)
	// A log pipe that goes away must not take the daemon along.
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE)
	signal.Notify(signals, unix.SIGTERM, unix.SIGHUP)
	go func() {
		for s := range signals {
			orders <- map[os.Signal]error{unix.SIGTERM: node.ErrHandOver, unix.SIGHUP: node.ErrReload}[s]
		}
	}()
	return orders
}
