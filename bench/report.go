package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	goruntime "runtime"
	"strings"
	"text/tabwriter"
	"time"

	"golang.org/x/sys/unix"
)

// A row is one figure of runm's, perhaps with a peer's and a target. Ratios and
// targets are of medians.
type row struct {
	Measure  string  `json:"measure"`
	Name     string  `json:"name"`
	Unit     string  `json:"unit"`
	Runm     *series `json:"runm"`
	PeerName string  `json:"peerName,omitempty"`
	Peer     *series `json:"peer,omitempty"`
	Speedup  float64 `json:"speedup,omitempty"` // the peer's time over runm's
	Target   string  `json:"target,omitempty"`
	Met      *bool   `json:"met,omitempty"`

	// For the plots.
	Size      int        `json:"size,omitempty"`
	Timelines []timeline `json:"timelines,omitempty"`
	Cells     []cell     `json:"cells,omitempty"`
}

func alone(name, unit string, samples ...float64) row {
	return row{Name: name, Unit: unit, Runm: summarize(samples...)}
}

func versus(name string, ours []float64, peerName string, theirs []float64) row {
	r := alone(name, "ms", ours...)
	r.PeerName, r.Peer = peerName, summarize(theirs...)
	r.Speedup = r.Peer.Median / r.Runm.Median
	return r
}

func (r row) fasterBy(factor float64) row {
	r.Target, r.Met = fmt.Sprintf("%g× faster", factor), new(r.Speedup >= factor)
	return r
}

func (r row) slowerByAtMost(factor float64) row {
	r.Target, r.Met = fmt.Sprintf("at most %g× the time", factor), new(r.Runm.Median <= factor*r.Peer.Median)
	return r
}

func (r row) atMostShare(share float64) row {
	r.Target, r.Met = fmt.Sprintf("at most %g%%", 100*share), new(r.Runm.Median <= share*r.Peer.Median)
	return r
}

// at marks a start-up as that with so much of what grows.
func (r row) at(size int) row {
	r.Size = size
	return r
}

func (r row) under(limit float64) row {
	r.Target, r.Met = fmt.Sprintf("under %g %s", limit, r.Unit), new(r.Runm.Median < limit)
	return r
}

type report struct {
	Date     time.Time `json:"date"`
	Machine  string    `json:"machine"`
	Versions []string  `json:"versions"`
	Rows     []row     `json:"rows"`
}

func newReport(bin string) (*report, error) {
	r := &report{Date: time.Now().UTC().Truncate(time.Second), Machine: describeMachine()}
	for _, program := range []string{filepath.Join(bin, "runm"), "runc", "crun", "criu"} {
		out, err := exec.Command(program, "--version").Output()
		if err != nil {
			return nil, fmt.Errorf("%s --version: %w (make bench sets it up)", program, err)
		}
		line, _, _ := strings.Cut(string(out), "\n")
		r.Versions = append(r.Versions, filepath.Base(program)+" "+line[strings.LastIndex(line, " ")+1:])
	}
	return r, nil
}

// describeMachine leaves blank what it can't learn.
func describeMachine() string {
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(cpuinfo), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	var uname unix.Utsname
	_ = unix.Uname(&uname)
	cgroup := "v1"
	if _, err := os.Stat("/sys/fs/cgroup/cgroup.controllers"); err == nil {
		cgroup = "v2"
	}
	return fmt.Sprintf("%d × %s, Linux %s, cgroup %s", goruntime.NumCPU(), model, unix.ByteSliceToString(uname.Release[:]), cgroup)
}

func (r *report) print(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\n%s\n%s\n\n", r.Machine, strings.Join(r.Versions, ", "))
	fmt.Fprintln(table, "measure\tn\tmedian\tp99\tpeer\tmedian\tp99\tratio\ttarget\t")
	for _, row := range r.Rows {
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%s\t%s\t%s\t%s\n", row.Name, len(row.Runm.Samples), row.Runm.cells(row.Unit),
			row.PeerName, row.Peer.cells(row.Unit), row.ratio(), row.Target, row.verdict())
	}
	for _, row := range r.Rows {
		if workload, _, _ := strings.Cut(row.Name, ":"); len(row.Cells) > 0 {
			fmt.Fprintf(table, "\n%s\tstart-up\tp99\texecution\tp99\tMiB each\tcalls a core-second\n", workload)
		}
		for _, c := range row.Cells {
			fmt.Fprintf(table, "  %s\t%s\t%s\t", c.Way, c.Start.cells("ms"), c.Execution.cells("ms"))
			if c.Rate > 0 {
				fmt.Fprintf(table, "%s\t%s", figure(c.Memory), figure(c.Rate))
			}
			fmt.Fprintln(table)
		}
	}
	return table.Flush()
}

func (r *report) save(path string) error {
	data, err := json.MarshalIndent(r, "", "\t")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(data, '\n'), 0o644)
}

// cells renders the median and the p99, as two cells.
func (s *series) cells(unit string) string {
	switch {
	case s == nil:
		return "\t"
	case len(s.Samples) == 1:
		return figure(s.Median) + " " + unit + "\t"
	}
	return figure(s.Median) + " " + unit + "\t" + figure(s.P99)
}

func (r row) ratio() string {
	switch {
	case r.Peer == nil:
		return ""
	case r.Unit != "ms":
		return figure(100/r.Speedup) + "%"
	case r.Speedup < 1:
		return figure(1/r.Speedup) + "× the time"
	}
	return figure(r.Speedup) + "× faster"
}

func (r row) verdict() string {
	switch {
	case r.Met == nil:
		return ""
	case *r.Met:
		return "met"
	}
	return "MISSED"
}

// figure keeps three digits or so.
func figure(x float64) string {
	switch {
	case x < 10:
		return fmt.Sprintf("%.2f", x)
	case x < 100:
		return fmt.Sprintf("%.1f", x)
	}
	return fmt.Sprintf("%.0f", x)
}
