// Package fn is mitosis-fn's command line, and puts the gateway together. Only
// cmd/mitosis-fn imports it. Below it, imports point down this list:
//
//	api          Fn's HTTP API
//	workflow     a run of a workflow, and its fork tree
//	coordinator  a seed and a node for each call
//	catalog      apps, functions, triggers and workflows
//	cluster      etcd, and calls between gateways
//	invoker      this node's containers, by libmitosis
//	image        bundles, from containerd or a directory
//	dag, call    plain data
package fn

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"

	"golang.org/x/sys/unix"
)

const usage = "Usage: mitosis-fn serve [FLAGS]\n\nServes Fn's HTTP API, and forks each call from its function's seed."

// Main runs the program with the given arguments, and returns the exit status.
func Main(args []string) int {
	s, err := parse(args)
	if errors.Is(err, flag.ErrHelp) {
		fmt.Printf("%s\n\n", usage)
		flags := new(settings).flags()
		flags.SetOutput(os.Stdout)
		flags.PrintDefaults()
		return 0
	}
	if err == nil {
		// A log pipe that goes away must not take the gateway along.
		signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE)
		ctx, stop := signal.NotifyContext(context.Background(), unix.SIGINT, unix.SIGTERM)
		context.AfterFunc(ctx, stop) // A second signal kills.
		err = serve(ctx, s)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "mitosis-fn:", err)
		return 1
	}
	return 0
}
