package api

import (
	"bytes"
	"encoding/json"
	"maps"
	"net/http"
	"strconv"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/catalog"
	"github.com/runm-project/runm/internal/fn/coordinator"
	"github.com/runm-project/runm/internal/fn/workflow"
)

// nodeHeader names the node on which a call ran.
const nodeHeader = "Fn-Node"

func (s *Server) invoke(w http.ResponseWriter, r *http.Request) error {
	f, err := lookUp(s, r, func(v *catalog.View) (call.Function, error) { return v.Function(r.PathValue("id")) })
	if err != nil {
		return err
	}
	if r.Header.Get("Fn-Invoke-Type") == "detached" {
		return call.Errorf(http.StatusNotImplemented, "Detach call functions are not supported on this server")
	}
	return s.call(w, r, f, forFunction(r.Header), func(h http.Header) (int, http.Header, error) { return http.StatusOK, h, nil })
}

func (s *Server) trigger(w http.ResponseWriter, r *http.Request) error {
	f, err := lookUp(s, r, func(v *catalog.View) (call.Function, error) {
		return v.Triggered(r.PathValue("app"), "/"+r.PathValue("source"))
	})
	if err != nil {
		return err
	}
	return s.call(w, r, f, wrap(r), unwrap)
}

func (s *Server) runWorkflow(w http.ResponseWriter, r *http.Request) error {
	plan, err := lookUp(s, r, func(v *catalog.View) (catalog.Plan, error) { return v.Plan(r.PathValue("app"), r.PathValue("name")) })
	if err != nil {
		return err
	}
	return s.admit(w, r, func(body []byte) error {
		result, err := workflow.Run(r.Context(), s.Coordinator, plan, call.Message{Header: forFunction(r.Header), Body: body}, s.MaxBody)
		if err != nil {
			return err
		}
		return send(w, http.StatusOK, json.RawMessage(result))
	})
}

// lookUp asks the store only for what is not in memory, which another gateway may
// have just made. So calls don't wait for etcd, and go on without it.
func lookUp[T any](s *Server, r *http.Request, find func(*catalog.View) (T, error)) (T, error) {
	found, err := find(s.Catalog.View())
	if err == nil {
		return found, nil
	}
	view, err := s.Catalog.Refresh(r.Context())
	if err != nil {
		return found, err
	}
	return find(view)
}

// admit holds a place from before the body is read until run has answered, so the
// queue bounds the memory of both.
func (s *Server) admit(w http.ResponseWriter, r *http.Request, run func(body []byte) error) error {
	done, err := s.Coordinator.Admit()
	if err != nil {
		return err
	}
	defer done()
	body, err := readBody(w, r, s.MaxBody)
	if err != nil {
		return err
	}
	return run(body)
}

// call runs f, and answers with the status and headers that translate makes of its own.
func (s *Server) call(w http.ResponseWriter, r *http.Request, f call.Function, header http.Header, translate func(http.Header) (int, http.Header, error)) error {
	return s.admit(w, r, func(body []byte) error {
		out, err := s.Coordinator.Run(r.Context(), coordinator.Job{Function: f, Request: call.Message{Header: header, Body: body}})
		if w.Header().Set(call.IDHeader, out.ID); out.Node != "" {
			w.Header().Set(nodeHeader, out.Node)
		}
		if err != nil {
			return err
		}
		status, header, err := translate(out.Response.Header)
		if err == nil {
			respond(w, status, call.Message{Header: header, Body: out.Response.Body})
		}
		return err
	})
}

func respond(w http.ResponseWriter, status int, m call.Message) {
	header := endToEnd(m.Header)
	maps.Copy(header, w.Header()) // The gateway's own go first.
	if header.Set("Content-Length", strconv.Itoa(len(m.Body))); header.Get("Content-Type") == "" && bytes.HasPrefix(m.Body, []byte("{")) {
		header.Set("Content-Type", "application/json; charset=utf-8")
	}
	maps.Copy(w.Header(), header)
	write(w, status, m.Body)
}
