// Bench measures runm beside runc and CRIU, in one run and in a private test
// bed, and checks the answer of every child that it measures. Run it with
// `make bench`. It drives runm only through its command line and libmitosis, and the
// gateway over HTTP.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	goruntime "runtime"
	"slices"
	"strings"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

// A measure yields rows of the report.
type measure struct {
	name string
	run  func(*bench) ([]row, error)
}

var measures = slices.Concat([]measure{
	{"cold-hello", func(b *bench) ([]row, error) { return b.coldStart(hello) }},
	{"cold-heap", func(b *bench) ([]row, error) { return b.coldStart(bigHeap) }},
	{"start-hello", func(b *bench) ([]row, error) { return b.localStart(hello, 10) }},
	{"start-heap", func(b *bench) ([]row, error) { return b.localStart(bigHeap, 150) }},
	{"remote", (*bench).remoteStart},
	{"round-trips", (*bench).roundTrips},
	{"prepare", (*bench).prepare},
	{"loop", (*bench).forkLoop},
	{"fetch", (*bench).fetchedShare},
	{"memory", (*bench).sharedMemory},
	{"small-fork", (*bench).smallFork},
	{"large-fork", (*bench).largeFork},
	{"true", (*bench).trivialRun},
	{"prepare-467", (*bench).paperPrepare},
	{"sustained", (*bench).sustained},
	{"bulk", (*bench).bulkRead},
	{"ablation", (*bench).ablation},
	{"grow-heap", (*bench).heapGrowth},
	{"grow-mappings", (*bench).mappingGrowth},
	{"grow-threads", (*bench).threadGrowth},
	{"grow-children", (*bench).crowd},
	{"spikes-image", func(b *bench) ([]row, error) { return b.spikes("image") }},
	{"spikes-model", func(b *bench) ([]row, error) { return b.spikes("model") }},
	{"handover", (*bench).handover},
	{"finra", (*bench).finra},
}, paperMeasures())

func paperMeasures() (all []measure) {
	for _, w := range paperWorkloads {
		all = append(all, measure{w.name, func(b *bench) ([]row, error) { return b.evaluate(w) }})
	}
	return all
}

type options struct {
	bin, peers, json string
	runs, heavyRuns  int
	children         int
	measures         []measure

	trace  []spike
	minute time.Duration
	peak   float64
}

func main() {
	log.SetFlags(0)
	opts, err := parseFlags()
	if err != nil {
		log.Fatal(err)
	}
	testbed.Enter()
	if err := run(opts); err != nil {
		log.Fatal(err)
	}
}

func parseFlags() (options, error) {
	var names []string
	for _, m := range measures {
		names = append(names, m.name)
	}
	var opts options
	flag.StringVar(&opts.bin, "bin", "bin", "the `directory` with runm")
	flag.StringVar(&opts.peers, "peers", ".cache/peers/bin", "the `directory` with runc and criu")
	flag.StringVar(&opts.json, "json", ".cache/bench.json", "the `file` to write every sample to")
	flag.IntVar(&opts.runs, "runs", 30, "samples of a measure that takes milliseconds")
	flag.IntVar(&opts.heavyRuns, "heavy-runs", 5, "samples of a measure that takes seconds")
	flag.IntVar(&opts.children, "children", 10_000, "how many the sustained measure forks")
	trace := flag.String("trace", "", "a CSV `file` of calls a minute, in the format of the Azure Functions Trace 2019 (default a made-up spike)")
	flag.DurationVar(&opts.minute, "minute", 6*time.Second, "how long a minute of the trace lasts")
	flag.Float64Var(&opts.peak, "peak", 15, "calls a second, for each processor, in the trace's busiest minute")
	picked := flag.String("measures", strings.Join(names, ","), "what to measure")
	flag.Parse()

	if opts.runs < 1 || opts.heavyRuns < 1 || opts.children < goruntime.NumCPU() {
		return opts, errors.New("-runs and -heavy-runs must be at least 1, and -children as many as the processors")
	}
	if opts.minute < time.Second || opts.peak < 1 {
		return opts, errors.New("-minute must be at least 1s, and -peak at least 1")
	}
	var err error
	if opts.trace, err = loadSpikes(*trace); err != nil {
		return opts, err
	}
	for name := range strings.SplitSeq(*picked, ",") {
		i := slices.Index(names, name)
		if i < 0 {
			return opts, fmt.Errorf("no measure %q: pick from %s", name, strings.Join(names, ", "))
		}
		opts.measures = append(opts.measures, measures[i])
	}
	return opts, nil
}

// run goes on after a measure fails, and fails in the end. A missed target is a
// result, not a failure.
func run(opts options) error {
	peers, err := filepath.Abs(opts.peers)
	if err != nil {
		return err
	}
	// runc looks for criu there too.
	if err := os.Setenv("PATH", peers+":"+os.Getenv("PATH")+":/usr/sbin:/sbin"); err != nil {
		return err
	}
	report, err := newReport(opts.bin)
	if err != nil {
		return err
	}
	cluster, err := testbed.NewCluster(opts.bin)
	if err != nil {
		return err
	}
	cluster.Homes = "/run" // State is on a tmpfs, as on a real machine.

	var errs []error
	for _, m := range opts.measures {
		log.Print("measuring ", m.name)
		b := &bench{options: opts, cluster: cluster}
		rows, err := m.run(b)
		if err := errors.Join(err, b.close()); err != nil {
			errs = append(errs, fmt.Errorf("%s failed: %w", m.name, err))
		}
		for _, r := range rows {
			r.Measure = m.name
			report.Rows = append(report.Rows, r)
		}
	}
	return errors.Join(append(errs, report.print(os.Stdout), report.save(opts.json))...)
}
