package gateway

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/testbed"
)

type record struct {
	ID, Name, Image, Source string
	Memory, Timeout         int
	IdleTimeout             int    `json:"idle_timeout"`
	CreatedAt               string `json:"created_at"`
	Config                  map[string]string
	Annotations             object
}

type page struct {
	NextCursor string `json:"next_cursor"`
	Items      []record
}

func (g *gateway) get(path string) (r record) {
	g.t.Helper()
	g.do("GET", path, "").OK(&r)
	return r
}

// names follows a list through its pages.
func (g *gateway) names(path string) (pages []string) {
	g.t.Helper()
	for cursor := ""; ; {
		var p page
		g.do("GET", path+"&cursor="+cursor, "").OK(&p)
		var names []string
		for _, item := range p.Items {
			names = append(names, item.Name)
		}
		if pages, cursor = append(pages, strings.Join(names, " ")), p.NextCursor; cursor == "" {
			return pages
		}
	}
}

func TestRecordsAreMadeChangedAndDeletedAsInFn(t *testing.T) {
	g := newGateway(t)
	app := g.create("apps", object{"name": "shop", "config": object{"A": "1", "B": "2"}})
	fn := g.create("fns", object{"app_id": app, "name": "pay", "image": "pay:1"})
	trigger := g.create("triggers", object{"app_id": app, "fn_id": fn, "name": "web", "type": "http", "source": "/pay"})

	made := g.get("/v2/fns/" + fn)
	wantSame(t, "Fn's defaults", []int{made.Memory, made.Timeout, made.IdleTimeout}, []int{128, 30, 30})
	wantSame(t, "the endpoint", made.Annotations, object{"fnproject.io/fn/invokeEndpoint": g.URL + "/invoke/" + fn})
	wantSame(t, "the trigger's", g.get("/v2/triggers/"+trigger).Annotations, object{"fnproject.io/trigger/httpEndpoint": g.URL + "/t/shop/pay"})

	g.do("PUT", "/v2/apps/"+app, `{"config": {"A": "", "C": "3"}, "annotations": {"team": [1]}}`).OK(nil)
	g.do("PUT", "/v2/fns/"+fn, "\ufeff"+`{"memory": 256}`).OK(nil)
	g.do("PUT", "/v2/triggers/"+trigger, `{"source": "/v2/pay"}`).OK(nil)

	// They outlast the gateway.
	must(t, g.Stop())
	g = serve(t, g.node)
	wantSame(t, "the config", g.get("/v2/apps/"+app).Config, map[string]string{"B": "2", "C": "3"})
	wantSame(t, "the annotations", g.get("/v2/apps/"+app).Annotations, object{"team": []any{1.0}})
	made.Memory = 256
	wantSame(t, "the function", g.get("/v2/fns/"+fn), made)
	wantSame(t, "the source", g.get("/v2/triggers/"+trigger).Source, "/v2/pay")

	wantSame(t, "a deletion's status", g.do("DELETE", "/v2/fns/"+fn, "").Status, 204)
	g.do("GET", "/v2/fns/"+fn, "").Fails(404, "Fn not found")
	g.do("GET", "/v2/triggers/"+trigger, "").Fails(404, "Trigger not found")
	wantSame(t, "a deletion's status", g.do("DELETE", "/v2/apps/"+app, "").Status, 204)
	g.do("DELETE", "/v2/apps/"+app, "").Fails(404, "App not found")
}

func TestListsComeInPages(t *testing.T) {
	g := newGateway(t)
	var app, fn string
	for _, name := range []string{"c", "a", "e", "b", "d"} {
		app = g.create("apps", object{"name": name})
		g.create("fns", object{"app_id": app, "name": "x", "image": "x"})
		fn = g.create("fns", object{"app_id": app, "name": "y", "image": "x"})
	}
	for i := range 31 {
		g.create("triggers", object{"app_id": app, "fn_id": fn, "name": fmt.Sprintf("t%02d", i), "type": "http", "source": fmt.Sprint("/", i)})
	}
	wantSame(t, "apps", g.names("/v2/apps?per_page=2"), []string{"a b", "c d", "e"})
	wantSame(t, "an app by name", g.names("/v2/apps?name=d"), []string{"d"})
	wantSame(t, "no app", g.names("/v2/apps?name=z"), []string{""})
	wantSame(t, "an app's functions", g.names("/v2/fns?per_page=1&app_id="+app), []string{"x", "y"})
	wantSame(t, "functions of one name", g.names("/v2/fns?per_page=3&name=y"), []string{"y y y", "y y"})
	wantSame(t, "the triggers after a default page", g.names("/v2/triggers?app_id=" + app)[1:], []string{"t30"})
}

func TestBadRecordsAreRefusedInFnsWords(t *testing.T) {
	g := newGateway(t)
	app, other := g.create("apps", object{"name": "a"}), g.create("apps", object{"name": "b"})
	fn := g.create("fns", object{"app_id": app, "name": "f", "image": "i"})
	g.create("triggers", object{"app_id": app, "fn_id": fn, "name": "t", "type": "http", "source": "/t"})
	ids := strings.NewReplacer("APP", app, "OTHER", other, "FN", fn)
	for _, c := range []struct {
		request, body string
		status        int
		message       string
	}{
		{"POST /v2/apps", `{"name": "a"}`, 409, "App already exists"},
		{"POST /v2/apps", `{}`, 400, "Missing app name"},
		{"POST /v2/apps", `{"name": "../a"}`, 400, "Invalid app name"},
		{"POST /v2/apps", `{"name": `, 400, "Invalid JSON"},
		{"POST /v2/apps", `{"name": "c", "config": {"A=": "1"}}`, 400, "Invalid config"},
		{"POST /v2/apps", strings.Repeat(" ", 1<<20), 413, "too large"},
		{"PUT /v2/apps/APP", `{"name": "c"}`, 409, "name is immutable"},
		{"PUT /v2/apps/FN", `{}`, 404, "App not found"},
		{"PATCH /v2/apps/APP", `{}`, 405, "Method not allowed"},
		{"POST /v2/fns", `{"app_id": "APP", "name": "f", "image": "i"}`, 409, "already exists"},
		{"POST /v2/fns", `{"app_id": "none", "name": "g", "image": "i"}`, 404, "App not found"},
		{"POST /v2/fns", `{"app_id": "APP", "name": "g"}`, 400, "Missing image"},
		{"POST /v2/fns", `{"app_id": "APP", "name": "g", "image": "bundle:here"}`, 400, "absolute path"},
		{"PUT /v2/fns/FN", `{"timeout": 301}`, 400, "timeout value is out of range"},
		{"PUT /v2/fns/FN", `{"memory": 9000}`, 400, "memory value is out of range"},
		{"POST /v2/triggers", `{"app_id": "APP", "fn_id": "FN", "name": "u", "type": "http", "source": "/t"}`, 409, "same type and source"},
		{"POST /v2/triggers", `{"app_id": "OTHER", "fn_id": "FN", "name": "u", "type": "http", "source": "/u"}`, 400, "not owned by"},
		{"POST /v2/triggers", `{"app_id": "APP", "fn_id": "FN", "name": "u", "type": "cron", "source": "/u"}`, 400, "Not Supported"},
		{"GET /v2/triggers", "", 400, "Missing App ID"},
		{"GET /v2/apps?cursor=!", "", 400, "Invalid cursor"},
		{"POST /invoke/none", "", 404, "Fn not found"},
		{"GET /invoke/FN", "", 405, "Method not allowed"},
		{"GET /t/a/none", "", 404, "Trigger not found"},
		{"GET /t/none/t", "", 404, "App not found"},
		{"GET /v1/apps", "", 404, "Path not found"},
	} {
		method, path, _ := strings.Cut(ids.Replace(c.request), " ")
		g.do(method, path, ids.Replace(c.body)).Fails(c.status, c.message)
	}
	wantSame(t, "apps", g.names("/v2/apps?"), []string{"a b"})
	wantSame(t, "the timeout", g.get("/v2/fns/"+fn).Timeout, 30)
}

func refusesToStart(t *testing.T, n *testbed.Node, phrase string, flags ...string) {
	t.Helper()
	result, err := n.Run(n.GatewayCommand(flags...))
	if must(t, err); result.Code == 0 || !strings.Contains(result.Stderr, phrase) {
		t.Errorf("%q: exit code %d, and no %q in: %s", flags, result.Code, phrase, result.Stderr)
	}
}

func TestOnlyATokenOpensTheGatewayToTheNetwork(t *testing.T) {
	n, file := newNode(t), filepath.Join(t.TempDir(), "token")
	address := strings.Split(n.Addr, ":")[0] + ":8080"
	refusesToStart(t, n, "give --token-file", "--listen", address)
	refusesToStart(t, n, "give --token-file", "--listen", ":8080")
	must(t, os.WriteFile(file, []byte("short"), 0o600))
	refusesToStart(t, n, "16 or more", "--listen", address, "--token-file", file)

	const token = "0123456789abcdef"
	must(t, os.WriteFile(file, []byte("\ufeff"+token+"\r\n"), 0o600))
	g := serve(t, n, "--listen", address, "--token-file", file)
	g.Token = token
	f := g.deploy("probe.py", nil)
	if seen := g.invoke(f, "").Answer().Headers["authorization"]; seen != "" {
		t.Errorf("the function was sent %q", seen)
	}
	for _, g.Token = range []string{"", token[1:]} {
		g.invoke(f, "").Fails(401, "Bearer")
		g.do("GET", "/v2/apps", "").Fails(401)
	}
}

func TestWebPageCannotManageAGatewayThatHasNoToken(t *testing.T) {
	g := newGateway(t)
	wantSame(t, "the default address", g.URL, "http://127.0.0.1:8080")
	g.do("POST", "/v2/apps", `{"name": "a"}`, "Origin: http://page.test").Fails(403, "--token-file")
	g.do("GET", "/v2/apps", "", "Host: rebound.test:8080").Fails(403, "--token-file")
	g.do("GET", "/v2/apps", "", "Host: localhost:8080").Is(`{"items": []}`)
}

func TestBadSettingsAreRefused(t *testing.T) {
	n := newNode(t)
	refusesToStart(t, n, "HOST:PORT", "--listen", "8080")
	refusesToStart(t, n, "such as 64MiB", "--max-body", "lots")
	refusesToStart(t, n, "--concurrency", "--concurrency", "0")
	refusesToStart(t, n, "invalid etcd URL", "--etcd", "etcd")
	serve(t, n)
	refusesToStart(t, n, "another gateway", "--listen", "127.0.0.1:8081")
}
