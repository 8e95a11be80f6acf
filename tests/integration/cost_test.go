package integration

import (
	"fmt"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
	"github.com/runm-project/runm/internal/testbed/cost"
)

// A meter is a node with a parent, whose daemon's CPU time a benchmark reports.
type meter struct {
	*testbed.Node
	b      *testing.B
	bundle *testbed.Bundle
	daemon int
	parent string
	spent  map[string]time.Duration
}

func (m *meter) must(err error) {
	m.b.Helper()
	if err != nil {
		m.b.Fatal(err)
	}
}

// newMeter returns one whose parent has evaluated an expression of Python's.
func newMeter(b *testing.B, expression string) *meter {
	m := &meter{b: b, parent: newID(), spent: make(map[string]time.Duration)}
	var err error
	m.Node, err = cluster.AddNode()
	m.must(err)
	b.Cleanup(func() { m.must(m.Close()) })
	key, err := cluster.Key()
	m.must(err)
	m.must(m.StartDaemon(key))
	m.daemon, err = m.DaemonPid()
	m.must(err)

	m.bundle, err = testbed.NewBundle(appDir(testbed.Scratch()), testbed.Python, "-u", "/app/holder.py")
	m.must(err)
	m.must(m.bundle.Edit(func(s *specs.Spec) {
		s.Process.Rlimits = []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: 16384, Hard: 16384}}
	}))
	parent, err := m.Start(m.Command("run", "--bundle", m.bundle.Dir, m.parent), "["+expression+"] and 1")
	m.must(err)
	b.Cleanup(parent.Close)
	m.must(parent.Expect("ready"))
	m.must(parent.Expect("1"))
	return m
}

// runm adds the daemon's time during a command to the figure what.
func (m *meter) runm(what string, args ...string) string {
	before := cost.CPU(m.b, m.daemon)
	out, err := m.Runm(args...)
	m.must(err)
	m.spent[what] += cost.CPU(m.b, m.daemon) - before
	return out
}

func (m *meter) cycle() {
	m.runm("prepare", "checkpoint", "--remote-prepare", "--name", "measured", m.parent)
	_, err := m.AwaitDrained("measured")
	m.must(err)
	m.runm("fork", "fork", "measured")
	m.runm("list", "seed", "list")
	m.runm("reclaim", "seed", "reclaim", "measured")
}

func (m *meter) measure() {
	m.cycle() // The first one hashes the mapped files.
	clear(m.spent)
	for m.b.Loop() {
		m.cycle()
	}
	for what, spent := range m.spent {
		m.b.ReportMetric(spent.Seconds()*1000/float64(m.b.N), what+"-cpu-ms")
	}
}

func BenchmarkParent(b *testing.B) {
	for kind, expression := range map[string]string{
		"written":  `[(f := open(f"/tmp/{i}", "w"), f.write("x"), f.close()) for i in range(%d)]`,
		"open":     `[os.open("/app/holder.py", os.O_RDONLY) for _ in range(%d)]`,
		"unix":     `held := [socket.socketpair() for _ in range(%d // 2)]`,
		"watching": `held := [socket.socket() for _ in range(%d)], e := select.epoll(), [e.register(s) for s in held]`,
	} {
		for _, n := range []int{1000, 10_000} {
			b.Run(fmt.Sprint(kind, "/", n), func(b *testing.B) { newMeter(b, fmt.Sprintf(expression, n)).measure() })
		}
	}
}

func BenchmarkNamedSeeds(b *testing.B) {
	for _, n := range []int{50, 500} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			m := newMeter(b, "0")
			for i := range n {
				m.runm("", "checkpoint", "--remote-prepare", "--name", fmt.Sprint("seed", i), m.parent)
			}
			m.measure()
		})
	}
}
