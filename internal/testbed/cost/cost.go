// Package cost measures memory and CPU time, for tests and benchmarks. It imports
// nothing of runm's, so that every package's tests can use it.
package cost

import (
	"runtime/metrics"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// AtMost fails the test if f allocates over 4 MiB more than the given bytes, garbage
// included. That margin is for buffers, for tables that are made once, and for
// other goroutines.
func AtMost(t testing.TB, bytes int, f func()) {
	t.Helper()
	const margin = 4 << 20
	before := allocated()
	f()
	if used := allocated() - before; used > uint64(bytes+margin) {
		t.Errorf("it allocated %d bytes, and may take %d", used, bytes+margin)
	}
}

func allocated() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// CPU returns the time that a process's threads have run, or with 0 the caller's.
func CPU(t testing.TB, pid int) time.Duration {
	t.Helper()
	const kindBits, scheduled = 3, 2 // as clock_getcpuclockid does it
	var now unix.Timespec
	if err := unix.ClockGettime(^int32(pid)<<kindBits|scheduled, &now); err != nil {
		t.Fatalf("read the CPU time of process %d: %v", pid, err)
	}
	return time.Duration(now.Nano())
}

// Loop benchmarks f, and reports its CPU time, which a busy machine changes little.
func Loop(b *testing.B, f func() error) {
	b.Helper()
	b.ReportAllocs()
	before := CPU(b, 0)
	for b.Loop() {
		if err := f(); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric((CPU(b, 0)-before).Seconds()*1000/float64(b.N), "cpu-ms/op")
}
