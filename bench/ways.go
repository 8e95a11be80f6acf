package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/osthread"
	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/libmitosis"
)

// A way starts one of the paper's workloads on a call. What it starts lives until
// the bench that it is given is closed.
type way func(b *bench, call int) (instance, error)

type instance struct {
	began    time.Time
	readLine func() (string, error)
}

func callRequest(call int) string { return fmt.Sprint("call ", call) }

// byCommand starts a container, with the call waiting.
func byCommand(rt runtime, args ...string) way {
	return func(b *bench, call int) (instance, error) {
		p, err := rt.node.Start(rt.command(slices.Concat(args, []string{newID()})...), callRequest(call))
		if err != nil {
			return instance{}, err
		}
		b.onClose(func() error {
			defer p.Close()
			return finish(p)
		})
		return instance{p.Started, p.ReadLine}, nil
	}
}

// forCrun calls start where cgroup v2 does not lie beside v1, which crun refuses.
func forCrun(start func() error) error {
	return osthread.Run(func() error {
		if err := unix.Unshare(unix.CLONE_FS | unix.CLONE_NEWNS); err != nil {
			return err
		}
		if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
			return err
		}
		_ = unix.Unmount("/sys/fs/cgroup/unified", unix.MNT_DETACH) // There may be none.
		return start()
	})
}

func (w way) underCrun(b *bench, call int) (i instance, err error) {
	err = forCrun(func() (err error) {
		i, err = w(b, call)
		return err
	})
	return i, err
}

// lazily restores an image with CRIU's page server, whose start is not timed.
func (o *origin) lazily(b *bench, call int) (instance, error) {
	work, err := os.MkdirTemp("/run", "lazy-")
	if err != nil {
		return instance{}, err
	}
	b.onClose(func() error { return os.RemoveAll(work) })
	server, err := o.node.Start(exec.Command("criu", "lazy-pages", "--images-dir", o.imageDir, "--work-dir", work))
	if err != nil {
		return instance{}, err
	}
	b.onClose(func() error { server.Close(); return nil })
	err = testbed.Await(func() error {
		_, err := os.Stat(filepath.Join(work, "lazy-pages.socket"))
		return err
	})
	if err != nil {
		return instance{}, fmt.Errorf("%w: %s", err, server.Stderr())
	}
	return byCommand(o.runtime, slices.Concat(o.args, []string{"--lazy-pages", "--work-path", work})...)(b, call)
}

// itself has the warm container take the call.
func (p *parent) itself(_ *bench, call int) (instance, error) {
	return instance{time.Now(), p.ReadLine}, p.Send(callRequest(call))
}

// osFork has a fork() of the warm process take it.
func (p *parent) osFork(b *bench, call int) (instance, error) {
	b.onClose(func() error { return errors.Join(p.Send("reap"), p.Expect("reaped")) })
	return instance{time.Now(), p.ReadLine}, p.Send(fmt.Sprint("fork ", call))
}

// byLibrary forks by libmitosis, on any node.
func (o *origin) byLibrary(on runtime, options libmitosis.ForkOptions) way {
	if options.Bundle == "" && on.node != o.node {
		options.Bundle = o.bundle
	}
	return func(b *bench, call int) (_ instance, err error) {
		options := options
		var input, output *os.File
		if options.Stdin, input, err = os.Pipe(); err != nil {
			return instance{}, err
		}
		defer options.Stdin.Close()
		b.onClose(func() error { _ = input.Close(); return nil }) // Usually it has been.
		if output, options.Stdout, err = os.Pipe(); err != nil {
			return instance{}, err
		}
		defer options.Stdout.Close()
		b.onClose(output.Close)
		if call != noCall {
			if _, err := fmt.Fprintln(input, callRequest(call)); err != nil {
				return instance{}, err
			}
		}

		began, lines := time.Now(), bufio.NewReader(output)
		child, err := libmitosis.Node{Dir: on.node.Dir, Root: on.node.Root}.Fork(context.Background(), o.ref, options)
		if err != nil {
			return instance{}, err
		}
		b.onClose(func() error {
			input.Close()
			status, err := child.Wait()
			if err == nil && status != 0 {
				err = fmt.Errorf("a child exited with %d", status)
			}
			return err
		})
		return instance{began, func() (string, error) {
			_ = output.SetReadDeadline(time.Now().Add(testbed.Patience())) // A pipe takes one.
			line, err := lines.ReadString('\n')
			return strings.TrimSuffix(line, "\n"), err
		}}, nil
	}
}

func (o *origin) locally() way { return o.byLibrary(o.runtime, libmitosis.ForkOptions{}) }

// busily is byLibrary for a seed that has just been forked twice, and so has a spare.
func (o *origin) busily(on runtime) way {
	fork := o.byLibrary(on, libmitosis.ForkOptions{})
	return func(b *bench, call int) (instance, error) {
		for range 2 {
			if err := b.scoped(func(b *bench) error {
				_, err := fork(b, noCall)
				return err
			}); err != nil {
				return instance{}, err
			}
		}
		settle()
		return fork(b, call)
	}
}

// onNewNode forks on a node that has seen nothing yet. Its daemon's start is not timed.
func (o *origin) onNewNode(newRuntime func(*bench) (runtime, error), options libmitosis.ForkOptions) way {
	return func(b *bench, call int) (instance, error) {
		other, err := newRuntime(b)
		if err != nil {
			return instance{}, err
		}
		settle()
		return o.byLibrary(other, options)(b, call)
	}
}

// An outcome is what one call gave. Its times are in milliseconds.
type outcome struct {
	result           string
	start, execution float64
}

// noCall has byLibrary start a child that is asked nothing.
const noCall = 0

var lastCall int

// newCall returns one that nothing has been sent yet.
func newCall() int {
	lastCall++
	return lastCall
}

// take makes a call, and leaves its instance alive.
func (w way) take(b *bench, call int) (o outcome, _ error) {
	i, err := w(b, call)
	for line := ""; err == nil && line != "begun"; {
		line, err = i.readLine() // A cold start says "ready" first.
	}
	if err != nil {
		return o, err
	}
	o.start = millis(time.Since(i.began))
	line, err := i.readLine()
	if err == nil {
		_, err = fmt.Sscan(line, &o.result, &o.execution)
	}
	o.execution /= 1000
	return o, err
}

// sample makes a new call in an idle test bed, and checks it against the parent's result.
func (w way) sample(b *bench, p *parent) (got outcome, err error) {
	call := newCall()
	settle()
	err = b.scoped(func(b *bench) error {
		got, err = w.take(b, call)
		return err
	})
	if err != nil {
		return got, err
	}
	want, err := way(p.itself).take(b, call)
	if err == nil && got.result != want.result {
		err = fmt.Errorf("call %d gave %s, and the parent %s", call, got.result, want.result)
	}
	return got, err
}

// timer returns a sampler of one of an outcome's times.
func (w way) timer(b *bench, p *parent, of func(outcome) float64) sampler {
	return func() (float64, error) {
		o, err := w.sample(b, p)
		return of(o), err
	}
}

func startUp(o outcome) float64  { return o.start }
func endToEnd(o outcome) float64 { return o.start + o.execution }
