package gateway

import (
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

// define takes a workflow in which FN stands for the function's name.
func (g *gateway) define(f *function, text string) reply {
	return g.do("PUT", "/v2/apps/"+f.app+"/workflows/w", strings.ReplaceAll(text, "FN", f.name))
}

func (g *gateway) run(f *function, input string) reply { return g.do("POST", "/w/"+f.name+"/w", input) }

// Twice the sum of the first 100,000 squares.
const sumOfParts = "666656666700000"

func TestStepsFindTheirUpstreamsDataInMemory(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("steps.py", nil)
	g.define(f, `
steps:
  load: {fn: FN}
  part: {after: [load], count: 3}
  again: {fork: part, count: 3}
  input: {after: [load]}
  total: {fn: FN, after: [part]}
`).OK(nil)
	for _, input := range []string{`"first"`, `"second"`} {
		g.run(f, input).Is(`{
			"input": ` + input + `, "total": ` + sumOfParts + `,
			"again": [["load", "part0", "again0"], ["load", "part1", "again1"], ["load", "part2", "again2"]]
		}`)
	}
	g.awaitSeeds(1)
	g.awaitContainers(0)
}

func TestStepForksFromOneUpstreamAndHearsFromTheOthers(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("steps.py", nil)
	g.define(f, `{"steps": {"load": {"fn": "FN"}, "note": {"fn": "FN"}, "part": {"after": ["load", "note"], "fork": "load"}}}`).OK(nil)
	g.run(f, "7").Is(`{"sum": ` + sumOfParts + `, "path": ["load", "part0"], "told": {"note": {"of": 7}}}`)

	wantSame(t, "workflows", g.names("/v2/apps/"+f.app+"/workflows?"), []string{"w"})
	g.define(f, g.do("GET", "/v2/apps/"+f.app+"/workflows/w", "").OK(nil).Body).OK(nil)
	g.run(f, "7").OK(nil)
	wantSame(t, "a deletion's status", g.do("DELETE", "/v2/apps/"+f.app+"/workflows/w", "").Status, 204)
	g.run(f, "7").Fails(404, "Workflow not found")
}

func TestBadWorkflowsAreRefused(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("steps.py", nil)
	g.define(f, `steps: {a: {fn: FN, after: [c]}, b: {after: [a]}, c: {after: [b]}}`).Fails(400, "cycle", "a → c → b → a")
	g.define(f, `steps: {a: {fn: other}}`).Fails(400, `needs the function "other"`)
	g.run(f, "").Fails(404, "Workflow not found")

	// An FDK that knows nothing of forks can take part, but not be forked from.
	f = g.deploy("func.js", nil)
	g.define(f, `steps: {a: {fn: FN}, b: {fn: FN, after: [a]}}`).OK(nil)
	g.run(f, "{}").OK(nil)
	g.define(f, `steps: {a: {fn: FN}, b: {after: [a]}}`).OK(nil)
	g.run(f, "{}").Fails(502, "step a", "fork-aware FDK")
}

// The lease is long, so a seed that goes has been reclaimed.
func TestForkTreeIsReclaimedWhenItsWorkflowFails(t *testing.T) {
	g := newGateway(t, "--lease", "1h")
	f := g.deploy("steps.py", nil)
	for _, c := range []struct {
		workflow string
		status   int
		message  string
	}{
		{`steps: {load: {fn: FN}, hold: {after: [load]}, fail: {after: [load], count: 3}}`, 502, "step fail[2]: function failed"},
		{`steps: {load: {fn: FN}, part: {after: [load]}, crash: {after: [part]}}`, 502, "exited with status 3"},
		{`steps: {load: {fn: FN}, binary: {after: [load]}}`, 502, "neither JSON nor text"},
		{`steps: {load: {fn: FN}, part: {after: [load], elsewhere: true}}`, 503, "no other node is up"},
		{`{timeout: 2, steps: {load: {fn: FN}, hold: {after: [load]}}}`, 504, "the workflow did not end within its timeout of 2s"},
	} {
		g.define(f, c.workflow).OK(nil)
		g.run(f, "").Fails(c.status, c.message)
		g.awaitSeeds(1)
		g.awaitContainers(0)
	}
}

func TestForkTreeLastsAsLongAsItsGateway(t *testing.T) {
	lease := testbed.Scale(2 * time.Second)
	g := newGateway(t, "--lease", lease.String())
	f := g.deploy("steps.py", nil)
	g.define(f, `steps: {load: {fn: FN}, hold: {after: [load]}, input: {fork: load, after: [hold]}}`).OK(nil)

	running := later(func() reply { return g.run(f, "1") })
	f.awaitHeld("step")
	time.Sleep(lease * 3 / 2) // No event marks the expiry that must not come.
	f.release("step")
	(<-running).Is("1")

	f = g.deploy("steps.py", nil)
	g.define(f, `steps: {load: {fn: FN}, hold: {after: [load]}}`).OK(nil)
	later(func() reply { return g.run(f, "") })
	f.awaitHeld("step")
	g.awaitSeeds(3)
	g.Close()
	g.awaitSeeds(2) // the functions' own
	g.awaitContainers(0)
}

func TestFINRAExampleGivesTheAnswerOfOneProcess(t *testing.T) {
	g := newGateway(t)
	direct := exec.Command(testbed.Python, "-B", "testdata/finra_alone.py")
	direct.Env = append(direct.Environ(), "PYTHONPATH=../../fdk/python:../../examples/finra")
	want, err := g.node.Output(direct)
	must(t, err)
	got, err := g.node.Output(exec.Command("../../examples/finra/run.py"))
	must(t, err)
	if !strings.HasPrefix(got, want+"\n") || !strings.Contains(got, `"rules": 200`) || strings.Contains(got, `"findings": 0`) {
		t.Errorf("the workflow gave %s, and one process %s", got, want)
	}
	g.awaitSeeds(0)
}

func TestResultsOfAWorkflowAreBounded(t *testing.T) {
	g := newGateway(t, "--max-body", "1KiB")
	f := g.deploy("probe.py", nil)
	for _, steps := range []string{`{a: {fn: FN, count: 3}}`, `{a: {fn: FN}, b: {fn: FN}, c: {fn: FN}}`} {
		g.define(f, "steps: "+steps).OK(nil)
		g.run(f, "send 300").OK(nil)
		g.run(f, "send 400").Fails(502, "more than 1024 bytes", "--max-body")
	}
}

func TestStoppingGatewayReclaimsItsForkTrees(t *testing.T) {
	g := newGateway(t, "--lease", "1h")
	f := g.deploy("steps.py", nil)
	g.define(f, `steps: {load: {fn: FN}, hold: {after: [load]}}`).OK(nil)
	running := later(func() reply { return g.run(f, "") })
	f.awaitHeld("step")
	must(t, g.Signal(unix.SIGTERM))
	g.awaitLog("gateway is stopping")
	f.release("step")
	(<-running).OK(nil)
	must(t, g.Succeed())
	g.awaitSeeds(0)
}
