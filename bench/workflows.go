package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	goruntime "runtime"
	"strconv"
	"time"

	"github.com/runm-project/runm/internal/testbed"
)

// A rivalry is one job as two workflows in one cluster: forked, and through Redis.
type rivalry struct {
	*testbed.Gateway
	apps map[start]string
}

func (b *bench) rivalry(forked, cached string, memory int, flags ...string) (*rivalry, error) {
	host, err := b.redis()
	if err != nil {
		return nil, err
	}
	r := &rivalry{apps: make(map[start]string)}
	if r.Gateway, err = b.gatewayPair(flags...); err != nil {
		return nil, err
	}
	if r.apps[byFork], _, err = deploy(r.Gateway, forked, byFork, memory, nil); err != nil {
		return nil, err
	}
	r.apps[fromCache], _, err = deploy(r.Gateway, cached, fromCache, memory, map[string]string{"REDIS": host})
	return r, err
}

func (r *rivalry) define(forked, cached string) error {
	return errors.Join(
		r.Call("PUT", "/v2/apps/"+r.apps[byFork]+"/workflows/w", forked, nil),
		r.Call("PUT", "/v2/apps/"+r.apps[fromCache]+"/workflows/w", cached, nil),
	)
}

func (r *rivalry) run(how start, input, result any) (time.Duration, error) {
	settle()
	began := time.Now()
	err := r.Call("POST", "/w/"+string(how)+"/w", input, result)
	return time.Since(began), err
}

// compare leaves out the first run of each, which has the cold starts.
func compare(name string, runs int, sample func(start) (float64, error)) (row, error) {
	ours, theirs, err := interleave(runs+1,
		func() (float64, error) { return sample(byFork) },
		func() (float64, error) { return sample(fromCache) })
	if err != nil {
		return row{}, err
	}
	return versus(name, ours[1:], "Redis", theirs[1:]), nil
}

// handover times data from when one step has made it until a step on another node has
// read all of it.
func (b *bench) handover() (rows []row, _ error) {
	r, err := b.rivalry("handover.py", "handover.py", 4096)
	if err == nil {
		err = r.define(
			`steps: {produce: {fn: f}, consume: {after: [produce], elsewhere: true}}`,
			`steps: {produce: {fn: f}, consume: {after: [produce], fn: f}}`)
	}
	if err != nil {
		return nil, err
	}
	for _, megabytes := range []int{1, 10, 100, 1000} {
		row, err := compare(fmt.Sprintf("hand over %d MB", megabytes), b.heavyRuns, func(how start) (float64, error) {
			var result struct {
				Millis float64
				Right  bool
			}
			if _, err := r.run(how, megabytes*1e6, &result); err != nil || !result.Right {
				return 0, cmp.Or(err, errWrongAnswer)
			}
			return result.Millis, nil
		})
		if err != nil {
			return rows, err
		}
		if megabytes >= 100 {
			row = row.fasterBy(5)
		}
		rows = append(rows, row)
	}
	return rows, nil
}

// finra runs the example with a call for each rule, as the paper does, and with the
// rules shared out among a call for each processor.
func (b *bench) finra() (rows []row, _ error) {
	// More calls at once would only have the cache start more containers.
	r, err := b.rivalry("finra.py", "finra_redis.py", 256, "--concurrency", strconv.Itoa(goruntime.NumCPU()))
	if err != nil {
		return nil, err
	}
	var first map[string]int
	for _, calls := range []int{200, goruntime.NumCPU()} {
		const steps = `steps: {market: {fn: f}, portfolio: {fn: f}, audit: {%s, after: [market, portfolio], count: %d}, report: {fn: f, after: [audit]}}`
		if err := r.define(fmt.Sprintf(steps, "fork: market", calls), fmt.Sprintf(steps, "fn: f", calls)); err != nil {
			return rows, err
		}
		row, err := compare(fmt.Sprintf("FINRA, 200 rules in %d calls", calls), b.heavyRuns, func(how start) (float64, error) {
			var report map[string]int
			took, err := r.run(how, nil, &report)
			if first == nil {
				first = report
			}
			if err == nil && (report["rules"] != 200 || !maps.Equal(report, first)) {
				err = errWrongAnswer
			}
			return millis(took), err
		})
		if err != nil {
			return rows, err
		}
		rows = append(rows, row)
	}
	rows[0] = rows[0].fasterBy(10)
	return rows, nil
}
