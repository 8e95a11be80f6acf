package main

import (
	"cmp"
	"errors"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

type machine struct {
	*testbed.Node
	options
	bundle  *testbed.Bundle
	keyFile string
	lastID  int
}

func newMachine(o options) (*machine, error) {
	node, err := testbed.WholeMachine(o.bin, cmp.Or(o.listen, "127.0.0.1"))
	if err != nil {
		return nil, err
	}
	bundle, err := testbed.NewBundle(o.programs, "/app/toucher", strconv.Itoa(o.heap))
	return &machine{Node: node, options: o, bundle: bundle, keyFile: filepath.Join(testbed.Scratch(), "key")}, err
}

func (m *machine) withDaemon(flags []string, f func() error) error {
	if err := m.StartDaemon(m.keyFile, append(flags, "--pool-size", "0")...); err != nil {
		return err
	}
	return errors.Join(f(), m.StopDaemon())
}

func (m *machine) withContainer(flags []string, f func(id string, p *testbed.Process) error) error {
	m.lastID++
	id := "runm-bench-" + strconv.Itoa(m.lastID)
	p, err := m.Start(m.Command(slices.Concat([]string{"run", "--bundle", m.bundle.Dir}, flags, []string{id})...))
	if err != nil {
		return err
	}
	defer p.Close()
	return errors.Join(f(id, p), p.CloseStdin(), p.Succeed())
}

func (m *machine) withParent(f func(id string) error) error {
	return m.withContainer(nil, func(id string, p *testbed.Process) error {
		if err := p.Expect("ready"); err != nil {
			return err
		}
		return f(id)
	})
}

// prepare returns a seed whose working set has been recorded, and holds no heap.
func (m *machine) prepare(id string) (ref string, err error) {
	if ref, err = m.Runm("checkpoint", "--remote-prepare", id); err == nil {
		_, err = m.AwaitDrained(ref)
	}
	for range 2 {
		if err == nil {
			_, err = m.sample(ref, "none")
		}
	}
	return ref, err
}

// A sample is what one command has cost a new child.
type sample struct {
	start, command time.Duration
	before, after  testbed.Seed
}

func (s sample) faults() int64 { return s.after.Faults - s.before.Faults }

func (s sample) perFault() time.Duration { return s.command / time.Duration(max(1, s.faults())) }

func (m *machine) sample(ref, command string) (s sample, _ error) {
	err := m.withContainer([]string{"--fork-from", ref}, func(_ string, p *testbed.Process) (err error) {
		if _, err := p.Ask("none"); err != nil {
			return err
		}
		s.start = time.Since(p.Started)
		if s.before, err = m.Inspect(ref); err != nil {
			return err
		}
		answer, err := p.Ask(command)
		if err != nil {
			return err
		}
		if s.command, err = time.ParseDuration(answer + "ns"); err == nil {
			s.after, err = m.Inspect(ref)
		}
		return err
	})
	return s, err
}

func median(samples []sample, of func(sample) time.Duration) time.Duration {
	var all []time.Duration
	for _, s := range samples {
		all = append(all, of(s))
	}
	slices.Sort(all)
	return all[len(all)/2].Round(100 * time.Nanosecond)
}
