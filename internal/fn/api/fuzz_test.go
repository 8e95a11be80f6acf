package api

import (
	"bufio"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/catalog"
	"github.com/runm-project/runm/internal/testbed/cost"
)

// recorder takes deadlines, as a connection does.
type recorder struct{ *httptest.ResponseRecorder }

func (recorder) SetReadDeadline(time.Time) error { return nil }

// No request about records is the gateway's own failure, each gets JSON, and none
// leaves a catalog that can't be read. APP and FN stand for the ids of an app and its function.
func FuzzRecords(f *testing.F) {
	for _, r := range [][3]string{
		{"POST", "apps", `{"name": "b", "config": {"K": "v"}, "annotations": {"k": [1]}}`},
		{"PUT", "apps/APP", "\ufeff" + `{"config": {"K": ""}}`},
		{"POST", "fns", `{"name": "g", "app_id": "APP", "image": "bundle:/b", "memory": 64}`},
		{"PUT", "fns/FN", `{"annotations": {"mitosis-fn/start": "cache"}}`},
		{"POST", "triggers", `{"name": "t", "app_id": "APP", "fn_id": "FN", "type": "http", "source": "/x"}`},
		{"PUT", "apps/APP/workflows/w", "steps: {a: {fn: f}, b: {fork: a}}"},
		{"GET", "fns?app_id=APP&per_page=1&cursor=YQ", ""},
		{"DELETE", "fns/FN", ""},
	} {
		f.Add(r[0], r[1], r[2])
	}
	f.Fuzz(func(t *testing.T, method, target, body string) {
		file, err := catalog.OpenFile(filepath.Join(t.TempDir(), "records"))
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		c := catalog.New(file)
		app, _ := c.CreateApp(t.Context(), catalog.App{Common: catalog.Common{Name: "a"}})
		fn, err := c.CreateFn(t.Context(), catalog.Fn{Common: catalog.Common{Name: "f"}, AppID: app.ID, Image: "i"})
		if err != nil {
			t.Fatal(err)
		}
		ids := strings.NewReplacer("APP", app.ID, "FN", fn.ID)
		r, err := http.NewRequestWithContext(t.Context(), method, "http://localhost/v2/"+ids.Replace(target), strings.NewReader(ids.Replace(body)))
		if err != nil {
			return
		}

		w := recorder{httptest.NewRecorder()}
		cost.AtMost(t, 64<<20+1000*len(body), func() { (&Server{Catalog: c, Log: slog.New(slog.DiscardHandler)}).Handler().ServeHTTP(w, r) })
		if w.Code >= 500 || w.Code != http.StatusNoContent && w.Code/100 != 3 && !json.Valid(w.Body.Bytes()) {
			t.Errorf("got %d, %q", w.Code, w.Body)
		}
		if stored, err := catalog.New(file).Refresh(t.Context()); err != nil || len(stored.Fns()) != len(c.View().Fns()) {
			t.Errorf("the next gateway would find %+v, %v", stored, err)
		}
	})
}

// No client's headers pass for a workflow's, and no function's for a status that isn't final.
func FuzzHeaders(f *testing.F) {
	for _, lines := range []string{"fn-step-result: keep", "Connection: Fn-Intent, x\r\nX: 1", "Fn-Http-Status: 101", "Fn-Http-H-: a\r\nFn-Http-H-X: b"} {
		f.Add(lines)
	}
	f.Fuzz(func(t *testing.T, lines string) {
		r, err := http.ReadRequest(bufio.NewReader(strings.NewReader("GET /t/a HTTP/1.1\r\n" + lines + "\r\n\r\n")))
		if err != nil {
			return
		}
		for _, sent := range []http.Header{forFunction(r.Header), wrap(r)} {
			if sent.Get(call.StepHeader)+sent.Get(call.ResultHeader)+sent.Get("Connection") != "" {
				t.Errorf("a function is sent %v", sent)
			}
		}
		if status, header, err := unwrap(r.Header); err == nil && (status < 200 || status > 999 || header[""] != nil) {
			t.Errorf("a client is sent %d, %v", status, header)
		}
	})
}
