// Engines measures the memory engines side by side, on a machine that has the
// module loaded and is otherwise idle. Given a second machine, it compares the
// transports too. Run it with `make bench-kernel` or `make bench-rdma`.
package main

import (
	"errors"
	"flag"
	"log"
	"os"

	"github.com/runm-project/runm/internal/testbed"
)

type options struct {
	bin, programs  string
	heap, runs     int
	rdma           string
	origin, listen string
	counts         bool
}

func main() {
	log.SetFlags(0)
	var o options
	flag.StringVar(&o.bin, "bin", "bin", "the `directory` with runm")
	flag.StringVar(&o.programs, "programs", ".cache/guest/programs", "the `directory` with testdata/toucher.c, compiled")
	flag.IntVar(&o.heap, "heap", 256, "the parent's heap, in `MiB`")
	flag.IntVar(&o.runs, "runs", 5, "samples of each time")
	flag.StringVar(&o.rdma, "rdma", "", "the RDMA `device`")
	flag.StringVar(&o.origin, "origin", "", "a shell `command` that runs this program with -serve on another machine")
	flag.StringVar(&o.listen, "serve", "", "be that origin, at this `address`")
	flag.BoolVar(&o.counts, "counts", false, "for an emulated fabric: compare the transports once, on a small heap, with no times")
	flag.Parse()
	if err := run(o); err != nil {
		log.Fatal(err)
	}
}

func run(o options) (err error) {
	if o.runs < 1 || o.heap < 1 || (o.origin != "" || o.listen != "") && o.rdma == "" {
		return errors.New("-runs and -heap must be at least 1, and -origin and -serve need -rdma")
	}
	far := o
	if o.counts {
		far.heap, far.runs = 16, 1
	}
	if o.listen != "" {
		o = far
	}
	m, err := newMachine(o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(testbed.Scratch())) }()
	if o.listen != "" {
		return m.serve(os.Stdin, os.Stdout)
	}
	if _, err := m.Runm("keygen", m.keyFile); err != nil {
		return err
	}
	if err := m.compareEngines(os.Stdout); err != nil || o.origin == "" {
		return err
	}
	m.runs = far.runs
	return m.compareTransports(os.Stdout)
}
