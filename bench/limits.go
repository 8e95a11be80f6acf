package main

import (
	"errors"
	"fmt"
	goruntime "runtime"
	"strconv"
	"sync"
	"time"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

// smallFork compares libmitosis with fork(), where that is quickest.
func (b *bench) smallFork() ([]row, error) {
	w := python("hello", 0)
	rows, plain, seed, err := b.besideFork(w, "hello", 1)
	if err != nil {
		return nil, err
	}
	familiar, err := b.runm()
	if err != nil {
		return nil, err
	}
	for _, far := range []struct {
		name string
		way
	}{
		{"  on a new node", seed.onNewNode((*bench).runm, libmitosis.ForkOptions{})},
		{"  on one that has run another seed of the image", seed.reseeded(familiar)},
	} {
		ours, theirs, err := interleave(1+(b.runs+1)/2, far.timer(b, plain, startUp), way(plain.osFork).timer(b, plain, startUp))
		if err != nil {
			return nil, err
		}
		rows = append(rows, versus(far.name, ours[1:], osFork, theirs[1:]).slowerByAtMost(3))
	}
	return rows, nil
}

// reseeded forks a new seed of the parent each time, whose working set is recorded.
func (o *origin) reseeded(on runtime) way {
	return func(b *bench, call int) (i instance, err error) {
		fresh := *o
		if fresh.ref, _, err = o.timed("checkpoint", "--remote-prepare", o.id); err == nil {
			_, err = settled(0, fresh.locally().timer(b, o.parent, startUp))
		}
		if err != nil {
			return i, err
		}
		settle()
		return fresh.byLibrary(on, libmitosis.ForkOptions{})(b, call)
	}
}

// largeFork does so where fork() has many page tables to copy.
func (b *bench) largeFork() ([]row, error) {
	rows, _, _, err := b.besideFork(python("hello", 1024), "1 GiB heap", 0.25)
	return rows, err
}

func (b *bench) besideFork(w workload, name string, target float64) (rows []row, plain *parent, seed *origin, err error) {
	if plain, err = b.warm((*bench).runc, w); err != nil {
		return nil, nil, nil, err
	}
	names := []string{"libmitosis fork, " + name, "  with no spare"}
	for i, newRuntime := range []func(*bench) (runtime, error){(*bench).runm, (*bench).spareless} {
		if seed, err = b.seedOn(newRuntime, w); err == nil {
			_, err = settled(0, seed.locally().timer(b, plain, startUp))
		}
		if err != nil {
			return nil, nil, nil, err
		}
		ours, theirs, err := interleave(b.runs, seed.busily(seed.runtime).timer(b, plain, startUp), way(plain.osFork).timer(b, plain, startUp))
		if err != nil {
			return nil, nil, nil, err
		}
		rows = append(rows, versus(names[i], ours, osFork, theirs).slowerByAtMost(target))
	}
	return rows, plain, seed, nil
}

// trivialRun times `run` of true to its end: under runm, while its daemon runs, and under
// its peers. A child of Python, to its first output, is set against crun's.
func (b *bench) trivialRun() ([]row, error) {
	seed, err := b.seed(hello)
	if err != nil {
		return nil, err
	}
	bundle, err := workload{command: "/bin/true"}.bundle()
	runc, runcErr := b.runc()
	crun, crunErr := b.crun()
	if err := errors.Join(err, runcErr, crunErr); err != nil {
		return nil, err
	}
	under := func(rt runtime) sampler {
		return func() (float64, error) {
			_, took, err := rt.timed("run", "--bundle", bundle.Dir, newID())
			return millis(took), err
		}
	}
	underCrun := func() (took float64, err error) {
		err = forCrun(func() (err error) {
			took, err = under(crun)()
			return err
		})
		return took, err
	}
	ours, theirs, err := interleave(b.runs, under(seed.runtime), under(runc))
	if err != nil {
		return nil, err
	}
	forks, crunRuns, err := interleave(recorders+b.runs, func() (float64, error) { return seed.firstOutput(seed.runtime, hello.request()) }, underCrun)
	if err != nil {
		return nil, err
	}
	return []row{
		versus("run of true", ours, "runc run", theirs).fasterBy(2),
		versus("run --fork-from, "+hello.name, forks[recorders:], "crun run of true", crunRuns[recorders:]).fasterBy(1),
	}, nil
}

// paperPrepare prepares a parent of the size of the paper's largest.
func (b *bench) paperPrepare() ([]row, error) {
	w := python("hello", 445) // 467 MB
	var pauses, forks []float64
	ours, theirs, err := interleave(b.heavyRuns, b.saver((*bench).seed, w, func(o *origin) error {
		seed, err := o.node.Inspect(o.ref)
		pauses = append(pauses, float64(seed.PauseMicros)/1000)
		return err
	}), b.saver((*bench).image, w, func(o *origin) error {
		answer, err := o.Ask("pause")
		micros, parseErr := strconv.ParseFloat(answer, 64)
		forks = append(forks, micros/1000)
		return errors.Join(err, parseErr)
	}))
	if err != nil {
		return nil, err
	}
	return []row{
		versus("checkpoint --remote-prepare, 467 MB", ours, "runc checkpoint", theirs).fasterBy(30),
		versus("  the parent's pause", pauses, "its fork()", forks).slowerByAtMost(2),
	}, nil
}

// sustained forks on all processors, with the pool's refills and the children's removal.
func (b *bench) sustained() ([]row, error) {
	cores := goruntime.NumCPU()
	share := b.children / cores
	var plain []*parent
	for range cores {
		p, err := b.warm((*bench).runc, hello)
		if err != nil {
			return nil, err
		}
		plain = append(plain, p)
	}
	seed, err := b.seed(hello)
	if err != nil {
		return nil, err
	}

	settle()
	var loops sync.WaitGroup
	began, errs := time.Now(), make([]error, cores)
	for i, p := range plain {
		loops.Go(func() { errs[i] = p.forkAndWait(share) })
	}
	loops.Wait()
	theirs := millis(time.Since(began)) / float64(share)

	want, err := seed.lastWords()
	if err := errors.Join(append(errs, err)...); err != nil {
		return nil, err
	}
	settle()
	child, err := seed.node.Start(seed.command("fork", "--count", fmt.Sprint(share*cores), "--parallel", fmt.Sprint(2*cores), seed.ref))
	if err != nil {
		return nil, err
	}
	defer child.Close()
	if err := expectTimes(child, want, share*cores); err != nil {
		return nil, err
	}
	err = child.Succeed()
	ours := millis(time.Since(child.Started)) / float64(share)
	name := fmt.Sprintf("%d forks, a core's time for each", share*cores)
	return []row{versus(name, []float64{ours}, osFork, []float64{theirs}).slowerByAtMost(2), alone("  the same", "ms", ours).under(5)}, err
}

func expectTimes(p *testbed.Process, want string, count int) error {
	for range count {
		if err := p.Expect(want); err != nil {
			return err
		}
	}
	return nil
}
