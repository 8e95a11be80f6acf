// Package api is Fn's HTTP API, and that of workflows. Of the gateway it imports
// call, catalog, coordinator and workflow.
package api

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/catalog"
	"github.com/runm-project/runm/internal/fn/coordinator"
)

// fnVersion is the release of Fn whose API this follows. Fn's clients ask for it.
const fnVersion = "0.3.750"

// bodyTimeout keeps a slow client from holding its place in the queue.
const bodyTimeout = time.Minute

// Server is a gateway's API.
type Server struct {
	Catalog     *catalog.Catalog
	Coordinator *coordinator.Coordinator
	// Token, unless empty, must be the bearer token of every request.
	Token string
	// MaxBody is the size of the largest call.
	MaxBody int64
	Log     *slog.Logger
}

// A handler has written nothing if it returns an error.
type handler func(http.ResponseWriter, *http.Request) error

// Handler returns the routes.
func (s *Server) Handler() http.Handler {
	c, mux := s.Catalog, http.NewServeMux()
	for pattern, h := range map[string]handler{
		"/": func(http.ResponseWriter, *http.Request) error {
			return call.Errorf(http.StatusNotFound, "Path not found")
		},
		"/{$}":     methods{"GET": constant(map[string]string{"hello": "world!"})}.serve,
		"/version": methods{"GET": constant(map[string]string{"version": fnVersion})}.serve,

		"/v2/apps":          methods{"GET": list(s, apps), "POST": create(s, c.CreateApp)}.serve,
		"/v2/apps/{id}":     methods{"GET": get(s, (*catalog.View).App), "PUT": update(s, c.UpdateApp), "DELETE": remove(c.DeleteApp)}.serve,
		"/v2/fns":           methods{"GET": list(s, fns), "POST": create(s, c.CreateFn)}.serve,
		"/v2/fns/{id}":      methods{"GET": get(s, (*catalog.View).Fn), "PUT": update(s, c.UpdateFn), "DELETE": remove(c.DeleteFn)}.serve,
		"/v2/triggers":      methods{"GET": list(s, triggers), "POST": create(s, c.CreateTrigger)}.serve,
		"/v2/triggers/{id}": methods{"GET": get(s, (*catalog.View).Trigger), "PUT": update(s, c.UpdateTrigger), "DELETE": remove(c.DeleteTrigger)}.serve,

		"/v2/apps/{id}/workflows":        methods{"GET": list(s, workflows)}.serve,
		"/v2/apps/{id}/workflows/{name}": methods{"GET": s.getWorkflow, "PUT": s.putWorkflow, "DELETE": s.deleteWorkflow}.serve,

		"/invoke/{id}":         methods{"POST": s.invoke}.serve,
		"/t/{app}":             s.trigger,
		"/t/{app}/{source...}": s.trigger,
		"/w/{app}/{name}":      methods{"POST": s.runWorkflow}.serve,
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			err := s.authorize(w, r)
			if err == nil {
				err = h(w, r)
			}
			if err != nil {
				s.fail(w, r, call.Explain(err))
			}
		})
	}
	return mux
}

// methods answers any other method with JSON, which the mux would not.
type methods map[string]handler

func (m methods) serve(w http.ResponseWriter, r *http.Request) error {
	if h := m[r.Method]; h != nil {
		return h(w, r)
	}
	w.Header().Set("Allow", strings.Join(slices.Sorted(maps.Keys(m)), ", "))
	return call.Errorf(http.StatusMethodNotAllowed, "Method not allowed")
}

func constant(value any) handler {
	return func(w http.ResponseWriter, _ *http.Request) error { return send(w, http.StatusOK, value) }
}

// authorize takes the token out of the request, so that no function sees it.
func (s *Server) authorize(w http.ResponseWriter, r *http.Request) error {
	if s.Token == "" {
		if strings.HasPrefix(r.URL.Path, "/v2/") && fromWebPage(r) {
			return call.Errorf(http.StatusForbidden, "Forbidden: this may come from a web page; use localhost or an IP address and no Origin, or give the gateway --token-file")
		}
		return nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	given, wanted := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(s.Token))
	if r.Header.Del("Authorization"); !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(given[:], wanted[:]) != 1 {
		w.Header().Set("WWW-Authenticate", "Bearer")
		return call.Errorf(http.StatusUnauthorized, "Unauthorized: send the gateway's token as Authorization: Bearer TOKEN")
	}
	return nil
}

// fromWebPage reports whether a browser on this machine may have sent a request for
// some site: across origins, or to a name of that site's which leads to loopback.
func fromWebPage(r *http.Request) bool {
	host := (&url.URL{Host: r.Host}).Hostname()
	return r.Header.Get("Origin") != "" || host != "localhost" && net.ParseIP(host) == nil
}

func (s *Server) fail(w http.ResponseWriter, r *http.Request, e *call.Error) {
	if e.Status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	} else if e.Status >= http.StatusInternalServerError && r.Context().Err() == nil {
		s.Log.Warn("request failed", "path", r.URL.Path, "call", w.Header().Get(call.IDHeader), "error", e)
	}
	_ = send(w, e.Status, map[string]string{"message": e.Message}) // Strings always encode.
}

func send(w http.ResponseWriter, status int, value any) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	write(w, status, append(text, '\n'))
	return nil
}

func write(w http.ResponseWriter, status int, body []byte) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(bodyTimeout)) // If it fails, so does the write.
	w.WriteHeader(status)
	_, _ = w.Write(body) // The client may have gone.
}

func readBody(w http.ResponseWriter, r *http.Request, limit int64) ([]byte, error) {
	tooLarge := call.Errorf(http.StatusRequestEntityTooLarge, "Request content too large: the limit is %d bytes", limit)
	if r.ContentLength > limit {
		return nil, tooLarge
	}
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(bodyTimeout)) // If it fails, so does the read.
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, tooLarge
	}
	if err != nil {
		return nil, call.Errorf(http.StatusBadRequest, "Invalid payload: %v", err)
	}
	// It would end the request's context, in the middle of a long call.
	return body, control.SetReadDeadline(time.Time{})
}

func baseURL(r *http.Request) string { return "http://" + r.Host }
