package gateway

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/runm-project/runm/internal/testbed"
)

func TestFunctionOnNpmsFDKRunsUnmodified(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("func.js", object{"memory": 256, "config": object{"GREETING": "hi"}})
	g.create("triggers", object{"app_id": f.app, "fn_id": f.id, "name": "web", "type": "http", "source": "/a/b"})

	for range 3 {
		var got object
		r := g.invoke(f, `{"name": "Ada"}`, "Content-Type: application/json").OK(&got)
		wantSame(t, "the result", got, object{
			"message": "Hello Ada", "call": r.Header.Get("Fn-Call-Id"), "app": f.name, "fn": f.name, "memory": 256.0,
			"greeting": "hi", "hasDeadline": true, "method": nil, "url": nil, "asked": nil,
		})
		wantSame(t, "the type", r.Header.Get("Content-Type"), "application/json")
		wantSame(t, "the FDK", strings.Fields(r.Header.Get("Fn-Fdk-Version"))[0], "fdk-node/0.0.76")
	}

	path := "/t/" + f.name + "/a/b?q=1"
	r := g.do("PUT", path, "{}", "X-Ask: please")
	wantSame(t, "the trigger's status and header", []any{r.Status, r.Header.Get("X-Reply")}, []any{201, "made"})
	if want := `"method":"PUT","url":"` + g.URL + path + `","asked":"please"`; !strings.Contains(r.Body, want) {
		t.Errorf("no %s in %s", want, r.Body)
	}

	g.invoke(f, `{"fail": true}`).Fails(502, "function failed")
	g.awaitLog("asked to fail")
	wantSame(t, "cold starts", strings.Count(g.Stderr(), "seed is prepared"), 1)
}

func TestPythonFDKAnswersTriggersAndLogs(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("probe.py", nil)
	g.create("triggers", object{"app_id": f.app, "fn_id": f.id, "name": "web", "type": "http", "source": "/"})
	r := g.do("POST", "/t/"+f.name, "respond sold")
	wantSame(t, "the response", []any{r.Status, r.Header.Get("Content-Type"), r.Header.Get("X-Why"), r.Body}, []any{410, "text/html", "sold", "<p>gone</p>"})
	g.do("POST", "/t/"+f.name, "respond a\r\nSet-Cookie: b").Fails(502, "function failed")
	g.invoke(f, "print unflushed").OK(nil)
	g.awaitLog("unflushed")
}

func TestEveryCallForksFromOneSeedAndNothingStaysIdle(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("probe.py", nil)
	var calls []<-chan reply
	for range 12 {
		calls = append(calls, later(func() reply { return g.invoke(f, "") }))
	}
	parents, numbers := map[string]bool{}, map[float64]bool{}
	for _, call := range calls {
		a := (<-call).Answer()
		parents[a.Born], numbers[a.Random] = true, true
		wantSame(t, "calls that its container has seen", a.Calls, 1)
	}
	wantSame(t, "cold starts", len(parents), 1)
	wantSame(t, "different random numbers", len(numbers), len(calls))
	g.awaitContainers(0)
	wantSame(t, "seeds", g.seeds(), 1)

	must(t, g.Stop())
	g.awaitSeeds(0)
}

func TestNoCallGetsIntoTheSeed(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("probe.py", nil)
	g.invoke(f, "secrets secret-1", "X-Key: secret-2").Is(`["secret-1", "secret-2"]`) // This one causes the cold start.
	g.invoke(f, "secrets secret-3").Is(`["secret-3"]`)

	// Nor can a client pose as a workflow, to be given a seed.
	r := g.invoke(f, "", "Fn-Step-Result: keep")
	wantSame(t, "what passed", r.Answer().Headers["fn-step-result"]+r.Header.Get("Fn-Step-Seed"), "")
}

func TestUpdateReplacesTheSeed(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("probe.py", object{"config": object{"VERSION": "1"}})
	running := g.hold(f, "old")

	g.do("PUT", "/v2/fns/"+f.id, `{"config": {"VERSION": "2"}}`).OK(nil)
	second := g.invoke(f, "").Answer()
	f.release("old")
	wantSame(t, "versions", (<-running).Answer().Version+second.Version, "12")

	for _, change := range [][2]string{{"/v2/fns/" + f.id, "{}"}, {"/v2/apps/" + f.app, `{"config": {"A": "b"}}`}} {
		before := g.invoke(f, "").Answer().Born
		if g.do("PUT", change[0], change[1]).OK(nil); g.invoke(f, "").Answer().Born == before {
			t.Errorf("%q kept the seed", change)
		}
	}
	g.awaitSeeds(1)
	g.do("DELETE", "/v2/apps/"+f.app, "")
	g.awaitSeeds(0)
}

func TestSeedLastsWhileInUseAndExpiresWhenIdle(t *testing.T) {
	g := newGateway(t, "--seed-ttl", testbed.Scale(2*time.Second).String())
	used, idle := g.deploy("probe.py", nil), g.deploy("probe.py", nil)
	idleBorn := g.invoke(idle, "").Answer().Born
	usedBorn := g.invoke(used, "").Answer().Born
	g.invoke(idle, "").OK(nil) // So the other would be the first to expire.
	awaitCount(t, "seeds", 1, func() int {
		wantSame(t, "the parent of the function in use", g.invoke(used, "").Answer().Born, usedBorn)
		return g.seeds()
	})
	if g.invoke(idle, "").Answer().Born == idleBorn {
		t.Error("the idle function has kept its seed")
	}
}

func TestCallsGoOnAfterTheDaemonIsKilledOrStopped(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("probe.py", nil)
	running := g.hold(f, "call")
	must(t, g.node.KillDaemon())
	born := g.invoke(f, "").Answer().Born
	f.release("call")
	wantSame(t, "the parent", born, (<-running).Answer().Born)

	g.awaitContainers(0)
	must(t, g.node.StopDaemon())
	g.invoke(f, "").OK(nil)
}

func TestEachFailureHasItsOwnErrorAndDisturbsNoOtherCall(t *testing.T) {
	g := newGateway(t, "--max-body", "1MiB")
	f := g.deploy("probe.py", object{"memory": 64, "timeout": 300})
	bystander := g.hold(f, "bystander")

	g.invoke(f, "exit 3").Fails(502, "exited with status 3")
	g.invoke(f, "raise oops").Fails(502, "function failed")
	g.invoke(f, "eat 16").Is("16777216")
	g.invoke(f, "eat 100").Fails(502, "64 MiB of memory")
	wantSame(t, "the largest response", len(g.invoke(f, "send 1048576").OK(nil).Body), 1<<20)
	g.invoke(f, "send 1048577").Fails(502, "response body too large", "--max-body")
	g.invoke(f, strings.Repeat("x", 1<<20)).OK(nil)
	g.invoke(f, strings.Repeat("x", 1<<20+1)).Fails(413, "too large", "1048576")
	chunked, err := g.Do(t.Context(), "POST", "/invoke/"+f.id, io.MultiReader(strings.NewReader(strings.Repeat("x", 1<<20+1))))
	reply{chunked, t, err}.Fails(413, "too large")
	g.invoke(g.deploy("probe.py", object{"timeout": 1}), "hold for-ever").Fails(504, "Timed out", "1s")

	// A client that gives up takes its container along.
	ctx, giveUp := context.WithCancel(t.Context())
	go func() { _, _ = g.Do(ctx, "POST", "/invoke/"+f.id, strings.NewReader("hold abandoned")) }()
	f.awaitHeld("abandoned")
	giveUp()

	g.awaitContainers(1)
	f.release("bystander")
	(<-bystander).OK(nil)
}

func TestFunctionThatCannotStartSaysWhy(t *testing.T) {
	g := newGateway(t, "--containerd", "/run/none.sock")
	with := func(variable string) *function {
		return g.deploy("probe.py", object{"config": object{variable: "1"}})
	}
	g.invoke(with("FAIL_AT_START"), "").Fails(502, "failed to initialize", "no model to load")
	g.invoke(g.deploy("probe.py", object{"image": "bundle:/none"}), "").Fails(502, "/none/config.json does not exist")
	g.invoke(g.deploy("probe.py", object{"image": "hello:1"}), "").Fails(502, "containerd is not running")

	theirs := t.TempDir()
	must(t, os.WriteFile(filepath.Join(theirs, "config.json"), []byte("{}"), 0o644))
	must(t, os.Chown(filepath.Join(theirs, "config.json"), 1000, 1000))
	g.invoke(g.deploy("probe.py", object{"image": "bundle:" + theirs}), "").Fails(502, "a file of root's")

	// The error's own advice works.
	f := with("UNFORKABLE")
	g.invoke(f, "").Fails(502, "holds a socket", `"mitosis-fn/start": "cache"`)
	g.awaitContainers(0)
	g.do("PUT", "/v2/fns/"+f.id, `{"annotations": {"mitosis-fn/start": "cache"}}`).OK(nil)
	g.invoke(f, "").OK(nil)

	g = newGateway(t, "--start-timeout", "300ms", "--memory", "200MiB")
	g.invoke(with("HANG_AT_START"), "").Fails(504, "did not listen", "--start-timeout")
	g.invoke(g.deploy("probe.py", object{"memory": 201}), "").Fails(400, "201 MiB")
	g.awaitContainers(0)
}

func TestOverloadQueuesUpToItsBound(t *testing.T) {
	g := newGateway(t, "--concurrency", "1", "--queue", "2")
	f := g.deploy("probe.py", nil)
	running := g.hold(f, "first")
	replies := make(chan reply)
	for range 5 {
		go func() { replies <- g.invoke(f, "") }()
	}
	for range 3 {
		r := <-replies
		r.Fails(503, "the queue of 2 calls is full")
		wantSame(t, "Retry-After", r.Header.Get("Retry-After"), "1")
	}
	f.release("first")
	(<-running).OK(nil)
	(<-replies).OK(nil)
	(<-replies).OK(nil)
}

func TestCallWaitsForMemoryOnlySoLong(t *testing.T) {
	g := newGateway(t, "--memory", "200MiB", "--queue-timeout", "200ms")
	f := g.deploy("probe.py", nil)
	running := g.hold(f, "first")
	g.invoke(f, "").Fails(503, "waited for 200ms")
	f.release("first")
	(<-running).OK(nil)
}

func TestCachedFunctionIsKeptUntilItsIdleTimeout(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("probe.py", object{"idle_timeout": 3, "annotations": object{"mitosis-fn/start": "cache"}})
	g.invoke(f, "").OK(nil)
	wantSame(t, "calls that its container has seen", g.invoke(f, "").Answer().Calls, 2)
	g.awaitContainers(0)
	wantSame(t, "calls that the next has seen", g.invoke(f, "").Answer().Calls, 1)
}

func TestStoppingGatewayFinishesItsCalls(t *testing.T) {
	g := newGateway(t)
	f := g.deploy("probe.py", nil)
	running := g.hold(f, "call")
	must(t, g.Signal(unix.SIGTERM))
	g.awaitLog("gateway is stopping")
	f.release("call")
	(<-running).OK(nil)
	must(t, g.Succeed())
}

func TestNextGatewaySweepsUpAfterAKilledOne(t *testing.T) {
	g := newGateway(t)
	g.hold(g.deploy("probe.py", nil), "forked")
	g.hold(g.deploy("probe.py", object{"annotations": object{"mitosis-fn/start": "cache"}}), "cold")
	g.Close()
	serve(t, g.node).awaitContainers(0)
	bundles, err := os.ReadDir(filepath.Join(g.node.Dir, "fn", "bundles"))
	must(t, err)
	wantSame(t, "bundles", len(bundles), 0)
}

func TestWaitingCallKeepsTheSeedOfAnUpdatedFunction(t *testing.T) {
	g := newGateway(t, "--concurrency", "1", "--queue", "1")
	f, other, marker := g.deploy("probe.py", nil), g.deploy("probe.py", nil), g.deploy("probe.py", nil)
	born := g.invoke(f, "").Answer().Born
	g.invoke(marker, "").OK(nil)
	running := g.hold(other, "call")
	replies := make(chan reply)
	for range 2 {
		go func() { replies <- g.invoke(f, "") }()
	}
	(<-replies).Fails(503) // So the other waits.

	g.do("PUT", "/v2/fns/"+f.id, "{}").OK(nil)
	g.do("DELETE", "/v2/apps/"+marker.app, "")
	must(t, testbed.Await(func() error {
		if g.seeds() == 3 {
			return fmt.Errorf("%s still has its seed", marker.name)
		}
		return nil
	}))
	other.release("call")
	(<-running).OK(nil)
	wantSame(t, "the parent", (<-replies).Answer().Born, born)
}

func TestSlowImageTakesNoTurnFromOtherFunctions(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	containerd, err := net.Listen("unix", socket)
	must(t, err)
	defer containerd.Close()
	g := newGateway(t, "--containerd", socket, "--concurrency", "1", "--queue-timeout", "200ms")
	slow := g.deploy("probe.py", object{"image": "slow:1"})
	stuck := later(func() reply { return g.invoke(slow, "") })
	silent, err := containerd.Accept()
	must(t, err)
	defer silent.Close()

	g.invoke(g.deploy("probe.py", nil), "").OK(nil)
	containerd.Close()
	silent.Close()
	(<-stuck).Fails(502, "slow:1")
}

func TestUnreadResponseKeepsItsPlaceInTheQueue(t *testing.T) {
	g := newGateway(t, "--concurrency", "1", "--queue", "0", "--max-body", "16MiB")
	f := g.deploy("probe.py", nil)
	var conn net.Conn
	must(t, g.node.InNetwork(func() (err error) {
		conn, err = net.Dial("tcp", strings.TrimPrefix(g.URL, "http://"))
		return err
	}))
	defer conn.Close()
	request, err := http.NewRequest("POST", g.URL+"/invoke/"+f.id, strings.NewReader("send 16777216"))
	must(t, err)
	must(t, request.Write(conn))
	_, err = bufio.NewReader(conn).Peek(1)
	must(t, err)

	g.invoke(f, "").Fails(503, "is full")
	conn.Close()
	must(t, testbed.Await(func() error { return g.Call("POST", "/invoke/"+f.id, "", nil) }))
}
