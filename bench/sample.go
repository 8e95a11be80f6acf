package main

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

// A sampler makes one observation.
type sampler func() (float64, error)

// interleave samples the two in turn, so that both meet the same noise.
func interleave(runs int, runm, peer sampler) (ours, theirs []float64, err error) {
	for range runs {
		their, err := peer()
		if err != nil {
			return nil, nil, err
		}
		our, err := runm()
		if err != nil {
			return nil, nil, err
		}
		ours, theirs = append(ours, our), append(theirs, their)
	}
	return ours, theirs, nil
}

// A series is the samples of one figure.
type series struct {
	Median  float64   `json:"median"`
	P99     float64   `json:"p99"` // by nearest rank: the maximum, below 100 samples
	Samples []float64 `json:"samples"`
}

func summarize(samples ...float64) *series {
	sorted, n := slices.Sorted(slices.Values(samples)), len(samples)
	return &series{
		Median:  (sorted[(n-1)/2] + sorted[n/2]) / 2,
		P99:     sorted[int(math.Ceil(0.99*float64(n)))-1],
		Samples: samples,
	}
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// settle waits until the test bed's processes are idle, or for five seconds.
// What one sample leaves to the background, such as refilling the pool, would
// otherwise slow the next, which is the other runtime's.
func settle() {
	before := cpuTicks()
	for range 100 {
		time.Sleep(50 * time.Millisecond)
		after := cpuTicks()
		if after == before {
			return
		}
		before = after
	}
}

// cpuTicks adds up the processor time of all processes but this one.
func cpuTicks() (ticks int) {
	pids, _ := testbed.Pids() // With none, there is nothing to wait for.
	for _, pid := range pids {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if err != nil || pid == os.Getpid() {
			continue
		}
		afterName := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
		for _, field := range afterName[11:13] { // utime, stime
			n, _ := strconv.Atoi(field)
			ticks += n
		}
	}
	return ticks
}

// busyTime returns how long the machine's processors have worked, in all.
func busyTime() time.Duration {
	const tick = 10 * time.Millisecond
	stat, _ := os.ReadFile("/proc/stat") // Without it, a rate is infinite.
	var user, nice, system, idle, waiting, irq, softIRQ time.Duration
	_, _ = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d", &user, &nice, &system, &idle, &waiting, &irq, &softIRQ)
	return (user + nice + system + irq + softIRQ) * tick
}
