package gateway

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/runm-project/runm/internal/testbed"
)

type object = map[string]any

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantSame[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// A gateway's own methods fail the test rather than return an error.
type gateway struct {
	*testbed.Gateway
	node *testbed.Node
	t    *testing.T
}

// newNode returns a node with no daemon, which goes with the test.
func newNode(t *testing.T) *testbed.Node {
	t.Helper()
	n, err := cluster.AddNode()
	must(t, err)
	t.Cleanup(func() {
		if must(t, n.Close()); t.Failed() {
			own, _ := os.ReadFile(filepath.Join(n.Dir, "daemon.log"))
			t.Logf("the daemon of %s said:\n%s%s", n.Name, n.DaemonLog(), own)
		}
	})
	return n
}

func newGateway(t *testing.T, flags ...string) *gateway { return serve(t, newNode(t), flags...) }

func serve(t *testing.T, n *testbed.Node, flags ...string) *gateway {
	t.Helper()
	g, err := n.StartGateway(flags...)
	must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the gateway of %s said:\n%s", n.Name, g.Stderr())
		}
		_ = g.Stop() // The test may have ended it.
		g.Close()
	})
	return &gateway{g, n, t}
}

func newEtcd(t *testing.T, options testbed.EtcdOptions) *testbed.Etcd {
	t.Helper()
	etcd, err := cluster.StartEtcd(options)
	must(t, err)
	t.Cleanup(func() { must(t, etcd.Close()) })
	return etcd
}

// newCluster returns gateways on one etcd, which all know of each other.
func newCluster(t *testing.T, count int, options testbed.EtcdOptions, flags ...string) (gateways []*gateway, _ *testbed.Etcd) {
	t.Helper()
	etcd := newEtcd(t, options)
	key, err := cluster.Key()
	must(t, err)
	for range count {
		n := newNode(t)
		must(t, n.StartDaemon(key, shortLease()...))
		gateways = append(gateways, serve(t, n, slices.Concat(etcd.Flags(), flags)...))
	}
	for _, g := range gateways {
		for _, other := range gateways {
			if other != g {
				must(t, g.AwaitPeers(other.node))
			}
		}
	}
	return gateways, etcd
}

type reply struct {
	testbed.Reply
	t   *testing.T
	err error
}

func (g *gateway) do(method, path, body string, headers ...string) reply {
	r, err := g.Do(g.t.Context(), method, path, strings.NewReader(body), headers...)
	return reply{r, g.t, err}
}

// OK requires a status of 200, and decodes the body into out unless that is nil.
func (r reply) OK(out any) reply {
	r.t.Helper()
	if must(r.t, r.err); r.Status != http.StatusOK {
		r.t.Fatalf("status %d: %s", r.Status, r.Body)
	}
	if out != nil {
		must(r.t, json.Unmarshal([]byte(r.Body), out))
	}
	return r
}

// Is requires success, and that JSON.
func (r reply) Is(text string) {
	r.t.Helper()
	var got, want any
	r.OK(&got)
	must(r.t, json.Unmarshal([]byte(text), &want))
	wantSame(r.t, "the result", got, want)
}

// Fails requires one of Fn's errors, with that status and each of the phrases.
func (r reply) Fails(status int, phrases ...string) {
	r.t.Helper()
	must(r.t, r.err)
	var failure struct{ Message string }
	err := json.Unmarshal([]byte(r.Body), &failure)
	if err != nil || r.Status != status || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(failure.Message, p) }) {
		r.t.Errorf("got %d %s, want %d with %q", r.Status, r.Body, status, phrases)
	}
}

// Node names the node on which a call ran.
func (r reply) Node() string { return r.Header.Get("Fn-Node") }

// An answer is probe.py's.
type answer struct {
	Born, Version string
	Calls         int
	Random        float64
	Headers       map[string]string
}

func (r reply) Answer() (a answer) {
	r.t.Helper()
	r.OK(&a)
	return a
}

// later sends a request in the background.
func later(send func() reply) <-chan reply {
	done := make(chan reply, 1)
	go func() { done <- send() }()
	return done
}

func (g *gateway) create(kind string, fields object) string {
	g.t.Helper()
	id, err := g.Create(kind, fields)
	must(g.t, err)
	return id
}

// A function is alone in its app, which has the same name.
type function struct {
	name, id, app string
	out           string // its /out
	t             *testing.T
}

var lastFunction int

// deploy makes a function of a script in testdata. The fields add to its definition.
func (g *gateway) deploy(script string, fields object) *function {
	g.t.Helper()
	lastFunction++
	f := &function{name: fmt.Sprint("f", lastFunction), out: g.t.TempDir(), t: g.t}
	interpreter := map[string]string{".py": testbed.Python, ".js": "/usr/bin/node"}[filepath.Ext(script)]
	bundle, err := testbed.NewBundle(filepath.Join(testbed.Scratch(), "app"), interpreter, "/app/"+script)
	must(g.t, err)
	must(g.t, bundle.Edit(func(s *specs.Spec) {
		s.Mounts = append(s.Mounts, specs.Mount{Destination: "/out", Type: "bind", Source: f.out, Options: []string{"bind"}})
	}))
	f.app = g.create("apps", object{"name": f.name})
	definition := object{"app_id": f.app, "name": f.name, "image": "bundle:" + bundle.Dir}
	maps.Copy(definition, fields)
	f.id = g.create("fns", definition)
	return f
}

func (g *gateway) invoke(f *function, body string, headers ...string) reply {
	return g.do("POST", "/invoke/"+f.id, body, headers...)
}

// hold starts a call that runs until release, and waits until it does run.
func (g *gateway) hold(f *function, name string) <-chan reply {
	g.t.Helper()
	done := later(func() reply { return g.invoke(f, "hold "+name) })
	f.awaitHeld(name)
	return done
}

// runs counts the calls that have held under that name.
func (f *function) runs(name string) int {
	marks, _ := os.ReadFile(filepath.Join(f.out, name))
	return strings.Count(string(marks), "\n")
}

func (f *function) awaitHeld(name string) {
	f.t.Helper()
	awaitCount(f.t, "calls that hold "+name, 1, func() int { return f.runs(name) })
}

func (f *function) release(name string) {
	must(f.t, os.WriteFile(filepath.Join(f.out, name+".go"), nil, 0o644))
}

func awaitCount(t *testing.T, what string, want int, count func() int) {
	t.Helper()
	must(t, testbed.Await(func() error {
		if got := count(); got != want {
			return fmt.Errorf("there are %d %s, not %d", got, what, want)
		}
		return nil
	}))
}

// seeds counts those that take memory on the node, its own or not.
func (g *gateway) seeds() int {
	g.t.Helper()
	out, err := g.node.Runm("seed", "list", "--format", "json")
	must(g.t, err)
	var seeds []object
	must(g.t, json.Unmarshal([]byte(out), &seeds))
	return len(seeds)
}

func (g *gateway) awaitSeeds(want int) {
	g.t.Helper()
	awaitCount(g.t, "seeds on "+g.node.Name, want, g.seeds)
}

func (g *gateway) awaitContainers(want int) {
	g.t.Helper()
	awaitCount(g.t, "containers on "+g.node.Name, want, func() int {
		ids, err := g.node.Containers()
		must(g.t, err)
		return len(ids)
	})
}

func (g *gateway) awaitLog(phrase string) {
	g.t.Helper()
	awaitCount(g.t, "lines with "+phrase, 1, func() int { return min(1, strings.Count(g.Stderr(), phrase)) })
}
