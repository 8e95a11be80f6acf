package integration

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

type bundle struct {
	*testbed.Bundle
	t *testing.T
}

// newBundle returns a bundle that runs args. It has the host's /usr, and at /app
// all of testdata, with NAME.c compiled to /app/NAME.
func newBundle(t *testing.T, args ...string) *bundle {
	t.Helper()
	b, err := testbed.NewBundle(appDir(testbed.Scratch()), args...)
	must(t, err)
	return &bundle{b, t}
}

// pythonBundle returns a bundle that runs a script of testdata, unbuffered.
func pythonBundle(t *testing.T, script string, args ...string) *bundle {
	t.Helper()
	return newBundle(t, append([]string{testbed.Python, "-u", "/app/" + script}, args...)...)
}

// Edit changes the bundle's spec, and returns the bundle.
func (b *bundle) Edit(edits ...func(*specs.Spec)) *bundle {
	b.t.Helper()
	must(b.t, b.Bundle.Edit(edits...))
	return b
}

// LikeDocker confines the bundle as Docker would, and returns it.
func (b *bundle) LikeDocker() *bundle { b.t.Helper(); return b.Edit(testbed.LikeDocker) }

// A container is the runm command that started it, whose stdio it has.
type container struct {
	*process
	ID string
}

// A process is a running command. A wait that lasts too long fails the test.
type process struct {
	*testbed.Process
	t *testing.T
}

func (p *process) Send(line string)   { p.t.Helper(); must(p.t, p.Process.Send(line)) }
func (p *process) Expect(line string) { p.t.Helper(); must(p.t, p.Process.Expect(line)) }
func (p *process) CloseStdin()        { p.t.Helper(); must(p.t, p.Process.CloseStdin()) }

func (p *process) ReadLine() string {
	p.t.Helper()
	line, err := p.Process.ReadLine()
	must(p.t, err)
	return line
}

// Ask sends a line, and returns the next line of output.
func (p *process) Ask(line string) string {
	p.t.Helper()
	p.Send(line)
	return p.ReadLine()
}

// Rest returns the remaining lines of output, once all writers have gone.
func (p *process) Rest() []string {
	p.t.Helper()
	var lines []string
	for {
		line, err := p.Process.ReadLine()
		if errors.Is(err, io.EOF) {
			return lines
		}
		must(p.t, err)
		lines = append(lines, line)
	}
}

// Wait returns the exit code.
func (p *process) Wait() int {
	p.t.Helper()
	code, err := p.Process.Wait()
	must(p.t, err)
	return code
}

func (p *process) ExpectExit(want int) {
	p.t.Helper()
	if code := p.Wait(); code != want {
		p.t.Fatalf("exit code %d, want %d; stderr:\n%s", code, want, p.Stderr())
	}
}

// snapshot records the processes, mounts, cgroups and the nodes' containers. The
// function that it returns fails the test if any new ones stay:
//
//	nothingLeft := snapshot(t, node)
//	…
//	nothingLeft()
func snapshot(t *testing.T, nodes ...*node) (nothingLeft func()) {
	t.Helper()
	var inner []*testbed.Node
	for _, n := range nodes {
		inner = append(inner, n.Node)
	}
	before, err := testbed.TakeSnapshot(inner...)
	must(t, err)
	return func() {
		t.Helper()
		must(t, testbed.AwaitFor(testbed.Scale(10*time.Second), func() error {
			left, err := before.Leftovers()
			if len(left) > 0 {
				return errors.New("left behind:\n" + strings.Join(left, "\n"))
			}
			return err
		}))
	}
}

// eventually fails the test unless check comes to succeed.
func eventually(t *testing.T, check func() error) {
	t.Helper()
	must(t, testbed.Await(check))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
