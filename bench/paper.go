package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

func python(name string, heapMiB int) workload {
	return workload{name: name, bytes: heapMiB * mib, command: fmt.Sprint(testbed.Python, " /app/workloads.py ", name, " ", heapMiB)}
}

func touch(heapMiB, percent, mappings, threads int) workload {
	return workload{
		name: fmt.Sprintf("touch-%d", percent), bytes: heapMiB * mib,
		command: fmt.Sprint("/app/touch ", heapMiB, percent, mappings, threads),
	}
}

var paperWorkloads = []workload{
	python("hello", 0), python("compression", 0), python("json", 0), python("pyaes", 0), python("chameleon", 0),
	python("image", 0), python("pagerank", 0), python("recognition", 0), touch(256, 10, 0, 1), touch(256, 100, 0, 1),
}

// paperDir returns what those see at /app.
var paperDir = sync.OnceValues(func() (string, error) {
	dir := filepath.Join(testbed.Scratch(), "paper")
	if err := os.CopyFS(dir, os.DirFS("bench/paper")); err != nil {
		return "", err
	}
	if out, err := exec.Command("cc", "-O2", "-Wall", "-pthread", "-o", dir+"/touch", dir+"/touch.c").CombinedOutput(); err != nil {
		return "", fmt.Errorf("compile touch.c: %w: %s", err, out)
	}
	return dir, nil
})

func (w workload) paperBundle() (*testbed.Bundle, error) {
	dir, err := paperDir()
	if err != nil {
		return nil, err
	}
	b, err := testbed.NewBundle(dir, strings.Fields(w.command)...)
	if err != nil {
		return nil, err
	}
	return b, b.Edit(func(s *specs.Spec) {
		s.Version = "1.0.2" // Debian's crun takes none newer.
		// Thread pools would not survive os.fork().
		s.Process.Env = append(s.Process.Env, "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1")
	})
}

// A cell is one workload's figures in one way.
type cell struct {
	Way       string  `json:"way"`
	Start     *series `json:"startMillis"`
	Execution *series `json:"executionMillis"`
	// These are zero for a way that can be taken only once on a node.
	Memory float64 `json:"memoryMiB,omitempty"`
	Rate   float64 `json:"callsPerCoreSecond,omitempty"`
}

type namedWay struct {
	name string
	way
	runs int
	// again is the way as it is taken many times over, if it can be.
	again way
}

// evaluate takes one of the paper's workloads through all the ways.
func (b *bench) evaluate(w workload) ([]row, error) {
	image, seed, held, err := b.weighedOrigins(w)
	if err != nil {
		return nil, err
	}
	ways, err := b.waysOf(w, image, seed)
	if err != nil {
		return nil, err
	}
	starts, executions := make(map[string][]float64), make(map[string][]float64)
	for run := range max(b.runs, b.heavyRuns) {
		for _, w := range ways {
			if run >= w.runs {
				continue
			}
			o, err := w.sample(b, seed.parent)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", w.name, err)
			}
			starts[w.name], executions[w.name] = append(starts[w.name], o.start), append(executions[w.name], o.execution)
		}
	}

	prepare := versus(w.name+": prepare", []float64{millis(seed.took)}, "runc checkpoint", []float64{millis(image.took)})
	for _, w := range ways {
		c := cell{Way: w.name, Start: summarize(starts[w.name]...), Execution: summarize(executions[w.name]...)}
		if w.again != nil {
			if c.Memory, err = b.weigh(w.again, b.heavyRuns); err == nil {
				c.Rate, err = b.rate(w.again)
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", w.name, err)
			}
		}
		prepare.Cells = append(prepare.Cells, c)
	}

	start := versus("  start-up", starts[local], osFork, starts[osFork])
	execution := versus("  execution", executions[local], warm, executions[warm])
	if execution.Peer.Median > 10 {
		execution = execution.slowerByAtMost(1.3)
	}
	return []row{prepare, held, start, execution}, nil
}

// The ways that targets compare.
const (
	warm   = "warm container"
	osFork = "os.fork()"
	local  = "runm"
)

func (b *bench) waysOf(w workload, image, seed *origin) ([]namedWay, error) {
	crun, err := b.crun()
	if err != nil {
		return nil, err
	}
	other, err := b.runm()
	if err != nil {
		return nil, err
	}
	spareless, err := b.seedOn((*bench).spareless, w)
	if err != nil {
		return nil, err
	}
	remote := seed.byLibrary(other, libmitosis.ForkOptions{})
	// A new seed of a parent that is as warm, and still draining.
	fresh := func(b *bench, call int) (instance, error) {
		o, err := b.prepared(w, (*bench).runm)
		if err != nil {
			return instance{}, err
		}
		return o.locally()(b, call)
	}
	// These record the working set, and bring the pages to the other node.
	for _, first := range []way{seed.locally(), seed.locally(), remote, spareless.locally(), spareless.locally()} {
		if _, err := first.sample(b, seed.parent); err != nil {
			return nil, err
		}
	}
	few, many := b.heavyRuns, b.runsOf(w)
	repeatable := func(name string, w way, runs int) namedWay { return namedWay{name, w, runs, w} }
	return []namedWay{
		repeatable("cold runc", byCommand(image.runtime, "run", "--bundle", seed.bundle), few),
		repeatable("cold crun", byCommand(crun, "run", "--bundle", seed.bundle).underCrun, few),
		repeatable("CRIU", byCommand(image.runtime, image.args...), few),
		repeatable("CRIU, lazy pages", image.lazily, few),
		repeatable(warm, image.itself, many),
		repeatable(osFork, image.osFork, many),
		{local, seed.busily(seed.runtime), many, seed.locally()},
		repeatable("runm, no spare", spareless.locally(), many),
		{"runm, straight after the prepare", fresh, few, nil},
		{"runm, new node", seed.onNewNode((*bench).runm, libmitosis.ForkOptions{}), few, nil},
		{"runm, node with the pages", seed.busily(other), many, remote},
	}, nil
}

// weighedOrigins also says what is held between calls, once the parents are gone: the
// seed and its daemon, and the image.
func (b *bench) weighedOrigins(w workload) (image, seed *origin, held row, err error) {
	if image, seed, err = b.origins(w); err != nil {
		return nil, nil, held, err
	}
	settle()
	ours, err := seed.node.Footprint(seed.ref)
	files, dirErr := os.ReadDir(image.imageDir)
	var theirs int64
	for _, file := range files {
		if info, err := file.Info(); err == nil {
			theirs += info.Size()
		}
	}
	held = versus("  the seed and the daemon", []float64{mebibytes(ours.Store + ours.Daemon)}, "CRIU's image", []float64{mebibytes(theirs)})
	held.Unit = "MiB"
	return image, seed, held, errors.Join(err, dirErr)
}

// weigh returns the MiB that each live instance adds to the machine, its kernel included.
func (b *bench) weigh(w way, count int) (each float64, _ error) {
	used := func() (int64, error) {
		settle()
		time.Sleep(200 * time.Millisecond) // The kernel frees namespaces in the background.
		bytes, _, err := testbed.UsedMemory()
		return bytes, err
	}
	err := b.scoped(func(b *bench) error {
		before, err := used()
		for i := 0; i < count && err == nil; i++ {
			_, err = w.take(b, newCall())
		}
		after, afterErr := used()
		each = mebibytes(after-before) / float64(count)
		return errors.Join(err, afterErr)
	})
	return each, err
}

// rate makes calls for a second, one after another. It divides them by all the processor
// time that the machine has spent, background work included.
func (b *bench) rate(w way) (float64, error) {
	settle()
	before, calls := busyTime(), 0
	for began := time.Now(); time.Since(began) < time.Second; calls++ {
		err := b.scoped(func(b *bench) error {
			_, err := w.take(b, newCall())
			return err
		})
		if err != nil {
			return 0, err
		}
	}
	settle()
	return float64(calls) / (busyTime() - before).Seconds(), nil
}
