package main

import "testing"

func TestSummarize(t *testing.T) {
	var many []float64
	for i := 200; i > 0; i-- {
		many = append(many, float64(i))
	}
	for _, c := range []struct {
		samples     []float64
		median, p99 float64
	}{
		{[]float64{7}, 7, 7},
		{[]float64{9, 1, 2}, 2, 9},
		{many, 100.5, 198},
	} {
		if s := summarize(c.samples...); s.Median != c.median || s.P99 != c.p99 {
			t.Errorf("%d samples: median %g, p99 %g; want %g, %g", len(c.samples), s.Median, s.P99, c.median, c.p99)
		}
	}
}

func TestVerdicts(t *testing.T) {
	times := func(ours, theirs float64) row { return versus("", []float64{ours}, "", []float64{theirs}) }
	for _, c := range []struct {
		row            row
		ratio, verdict string
	}{
		{times(10, 50).fasterBy(5), "5.00× faster", "met"},
		{times(10, 49).fasterBy(5), "4.90× faster", "MISSED"},
		{times(8, 2).slowerByAtMost(4), "4.00× the time", "met"},
		{times(9, 2).slowerByAtMost(4), "4.50× the time", "MISSED"},
		{alone("", "%", 4.9).under(5), "", "met"},
		{alone("", "%", 5).under(5), "", "MISSED"},
	} {
		if c.row.ratio() != c.ratio || c.row.verdict() != c.verdict {
			t.Errorf("%s: got %q, %q; want %q, %q", c.row.Target, c.row.ratio(), c.row.verdict(), c.ratio, c.verdict)
		}
	}
}
