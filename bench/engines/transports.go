package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"text/tabwriter"
	"time"
)

// serve takes the cluster key, answers with the ref of a seed, and keeps that
// until its input ends.
func (m *machine) serve(in io.Reader, out io.Writer) error {
	lines := bufio.NewReader(in)
	key, err := lines.ReadBytes('\n')
	if err := errors.Join(err, os.WriteFile(m.keyFile, key, 0o600)); err != nil {
		return err
	}
	return m.withDaemon([]string{"--rdma", m.rdma}, func() error {
		return m.withParent(func(id string) error {
			ref, err := m.prepare(id)
			if err != nil {
				return err
			}
			fmt.Fprintln(out, ref)
			_, err = io.Copy(io.Discard, lines)
			return err
		})
	})
}

func (m *machine) compareTransports(w io.Writer) (err error) {
	key, err := os.ReadFile(m.keyFile)
	if err != nil {
		return err
	}
	origin, err := m.Start(exec.Command("sh", "-c", m.origin), string(key))
	if err != nil {
		return err
	}
	defer origin.Close()
	defer func() { err = errors.Join(err, origin.CloseStdin(), origin.Succeed()) }()
	ref, err := origin.ReadLine()
	if err != nil {
		return err
	}

	table := tabwriter.NewWriter(w, 0, 1, 2, ' ', 0)
	fmt.Fprintln(table, "\non a new node\treads\tto first output\ttime\tfaults\tRDMA reads\tfallbacks\tMiB fetched")
	for _, way := range []struct {
		name  string
		flags []string
	}{
		{"user, tcp", []string{"--engine", "user"}},
		{"kernel, tcp", []string{"--engine", "kernel"}},
		{"kernel, rdma", []string{"--rdma", m.rdma}},
	} {
		for _, command := range []string{"scatter", "sweep"} {
			samples := make([]sample, m.runs)
			for i := range samples {
				if err := m.withDaemon(way.flags, func() (err error) {
					samples[i], err = m.sample(ref, command)
					return err
				}); err != nil {
					return err
				}
			}
			s := samples[0]
			times := fmt.Sprint(median(samples, func(s sample) time.Duration { return s.start }), "\t", median(samples, func(s sample) time.Duration { return s.command }))
			if m.counts {
				times = "-\t-"
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%d\t%d\t%.1f\n", way.name, command, times,
				s.faults(), s.after.RDMAReads-s.before.RDMAReads, s.after.Fallbacks, float64(s.after.FetchedBytes-s.before.FetchedBytes)/(1<<20))
		}
	}
	return table.Flush()
}
