package main

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// A spike is a function's busiest minute, with these before and after it.
	minutesBefore, minutesAfter = 2, 2
	// A trace may have thousands of functions. Those that rise the most are replayed.
	maxSpikes = 2
)

// A spike is calls in each minute.
type spike []int

// madeUpSpikes stand in when no trace is given.
var madeUpSpikes = []spike{{5, 5, 600, 300, 5}}

func (s spike) rise() int { return slices.Max(s) - slices.Min(s[:slices.Index(s, slices.Max(s))+1]) }

func loadSpikes(path string) ([]spike, error) {
	if path == "" {
		return madeUpSpikes, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	spikes, err := readSpikes(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w; a trace is CSV in UTF-8, with a header, and for each function four names and then its calls in each minute", path, err)
	}
	return spikes, nil
}

// readSpikes reads the format of the Azure Functions Trace 2019.
func readSpikes(trace io.Reader) (spikes []spike, _ error) {
	const names = 4
	lines := csv.NewReader(trace)
	if header, err := lines.Read(); err != nil || len(header) <= names {
		return nil, cmp.Or(err, errors.New("it has no minutes"))
	}
	for {
		cells, err := lines.Read()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		calls := make(spike, len(cells)-names)
		for i, cell := range cells[names:] {
			if calls[i], err = strconv.Atoi(strings.TrimSpace(cell)); err != nil || calls[i] < 0 {
				line, _ := lines.FieldPos(0)
				return nil, fmt.Errorf("line %d has %q for a count", line, cell)
			}
		}
		if peak := slices.Index(calls, slices.Max(calls)); calls[peak] > 0 {
			spikes = append(spikes, slices.Clone(calls[max(0, peak-minutesBefore):min(len(calls), peak+minutesAfter+1)]))
		}
	}
	if len(spikes) == 0 {
		return nil, errors.New("it has no calls")
	}
	slices.SortStableFunc(spikes, func(a, b spike) int { return b.rise() - a.rise() })
	return spikes[:min(len(spikes), maxSpikes)], nil
}

// arrivals scales the counts, and scatters each minute's calls over its given length.
// They are the same in each run.
func (s spike) arrivals(scale float64, minute time.Duration) (times []time.Duration) {
	random, due := rand.New(rand.NewPCG(1, 1)), 0.5
	for i, calls := range s {
		for due += float64(calls) * scale; due >= 1; due-- {
			times = append(times, time.Duration((float64(i)+random.Float64())*float64(minute)))
		}
	}
	slices.Sort(times)
	return times
}
