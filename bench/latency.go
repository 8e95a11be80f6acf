package main

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// coldStart times a plain `run` until the workload is ready.
func (b *bench) coldStart(w workload) ([]row, error) {
	under := func(newRuntime func(*bench) (runtime, error)) sampler {
		return func() (took float64, err error) {
			err = b.scoped(func(b *bench) error {
				p, err := b.warm(newRuntime, w)
				if err == nil {
					took = millis(p.warmUp)
				}
				return err
			})
			return took, err
		}
	}
	ours, theirs, err := interleave(b.runsOf(w), under((*bench).runm), under((*bench).runc))
	if err != nil {
		return nil, err
	}
	return []row{versus("cold start, "+w.name, ours, "runc run", theirs)}, nil
}

// localStart times a child on the seed's own node. The first start of each kind
// fills caches and records the working set, so it has a row to itself.
func (b *bench) localStart(w workload, target float64) ([]row, error) {
	image, seed, err := b.origins(w)
	if err != nil {
		return nil, err
	}
	ours, theirs, err := interleave(1+b.runsOf(w),
		func() (float64, error) { return seed.firstOutput(seed.runtime, w.request()) },
		func() (float64, error) { return image.firstOutput(image.runtime, w.request()) })
	if err != nil {
		return nil, err
	}
	return []row{
		versus("run --fork-from, "+w.name, ours[1:], "runc restore", theirs[1:]).fasterBy(target),
		versus("  the seed's first child", ours[:1], "runc restore", theirs[:1]),
	}, nil
}

// remoteStart times a child on a new node each time. CRIU is spared the network:
// its image is already where it restores.
func (b *bench) remoteStart() ([]row, error) {
	image, seed, err := b.origins(bigHeap)
	if err != nil {
		return nil, err
	}
	onNewNode := func() (took float64, err error) {
		err = b.scoped(func(b *bench) error {
			other, err := b.runm()
			if err == nil {
				took, err = seed.firstOutput(other, bigHeap.request())
			}
			return err
		})
		return took, err
	}
	ours, theirs, err := interleave(b.heavyRuns, onNewNode,
		func() (float64, error) { return image.firstOutput(image.runtime, bigHeap.request()) })
	if err != nil {
		return nil, err
	}
	return []row{versus("run --fork-from on a new node, "+bigHeap.name, ours, "runc restore", theirs).fasterBy(20)}, nil
}

func (b *bench) origins(w workload) (image, seed *origin, err error) {
	if image, err = b.image(w); err != nil {
		return nil, nil, err
	}
	seed, err = b.seed(w)
	return image, seed, err
}

// prepare times the command on a new parent each time, since a second prepare
// finds the parent's pages already write-protected. Both parents run on.
func (b *bench) prepare() ([]row, error) {
	var pauses, drains []float64
	check := func(o *origin) error {
		_, err := o.firstOutput(o.runtime, bigHeap.request())
		return err
	}
	ours, theirs, err := interleave(b.heavyRuns, b.saver((*bench).seed, bigHeap, func(o *origin) error {
		seed, err := o.node.Inspect(o.ref)
		pauses = append(pauses, float64(seed.PauseMicros)/1000)
		drains = append(drains, float64(seed.DrainMicros)/1000)
		return errors.Join(err, check(o))
	}), b.saver((*bench).image, bigHeap, check))
	if err != nil {
		return nil, err
	}
	return []row{
		versus("checkpoint --remote-prepare, "+bigHeap.name, ours, "runc checkpoint", theirs).fasterBy(10),
		alone("  the parent's pause", "ms", pauses...),
		alone("  until drained", "ms", drains...),
	}, nil
}

// saver times a prepare or a checkpoint of a new parent, which it then shows to then.
func (b *bench) saver(save func(*bench, workload) (*origin, error), w workload, then func(*origin) error) sampler {
	return func() (took float64, err error) {
		err = b.scoped(func(b *bench) error {
			o, err := save(b, w)
			if err != nil {
				return err
			}
			took = millis(o.took)
			return then(o)
		})
		return took, err
	}
}

const loopChildren = 200

// forkLoop times children from birth to death, one after another.
func (b *bench) forkLoop() ([]row, error) {
	plain, err := b.warm((*bench).runc, hello)
	if err != nil {
		return nil, err
	}
	seed, err := b.seed(hello)
	if err != nil {
		return nil, err
	}
	ours, theirs, err := interleave(b.heavyRuns, seed.runmForkLoop, plain.osForkLoop)
	if err != nil {
		return nil, err
	}
	name := fmt.Sprintf("fork --count %d --parallel 1, per child", loopChildren)
	return []row{versus(name, ours, "os.fork()", theirs).slowerByAtMost(4)}, nil
}

// lastWords returns what the workload prints at the end of its input.
func (p *parent) lastWords() (string, error) { return p.Ask(readRequest(0, 0)) }

func (o *origin) runmForkLoop() (float64, error) {
	want, err := o.lastWords()
	if err != nil {
		return 0, err
	}
	out, took, err := o.timed("fork", "--count", fmt.Sprint(loopChildren), "--parallel", "1", o.ref)
	if err != nil {
		return 0, err
	}
	if out+"\n" != strings.Repeat(want+"\n", loopChildren) {
		return 0, fmt.Errorf("want %d times %q from runm fork, got:\n%s", loopChildren, want, out)
	}
	return millis(took) / loopChildren, nil
}

func (p *parent) osForkLoop() (float64, error) {
	settle()
	start := time.Now()
	err := p.forkAndWait(loopChildren)
	return millis(time.Since(start)) / loopChildren, err
}

func (p *parent) forkAndWait(count int) error {
	want, err := p.lastWords()
	if err := errors.Join(err, p.Send(fmt.Sprint("fork ", count))); err != nil {
		return err
	}
	if err := expectTimes(p.Process, want, count); err != nil {
		return err
	}
	return p.Expect("done")
}
