package api

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/catalog"
	"github.com/runm-project/runm/internal/textfile"
)

// maxDefinition is the size of the largest app, function, trigger or workflow.
const maxDefinition = 256 << 10

// readDefinition takes a body that may be a file, as its editor has saved it.
func readDefinition(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := readBody(w, r, maxDefinition)
	if err != nil {
		return nil, err
	}
	if body, err = textfile.Decode(body); err != nil {
		return nil, call.Errorf(http.StatusBadRequest, "Invalid payload: %v", err)
	}
	return body, nil
}

func create[T any](s *Server, add func(context.Context, T) (T, error)) handler {
	return update(s, func(ctx context.Context, _ string, given T) (T, error) { return add(ctx, given) })
}

func update[T any](s *Server, change func(context.Context, string, T) (T, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		body, err := readDefinition(w, r)
		if err != nil {
			return err
		}
		var item T
		if err := json.Unmarshal(body, &item); err != nil {
			return call.Errorf(http.StatusBadRequest, "Invalid JSON: %v", err)
		}
		if item, err = change(r.Context(), r.PathValue("id"), item); err != nil {
			return err
		}
		return send(w, http.StatusOK, present(r, s.Catalog.View(), item))
	}
}

func get[T any](s *Server, find func(*catalog.View, string) (T, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		view, err := s.Catalog.Refresh(r.Context())
		if err != nil {
			return err
		}
		item, err := find(view, r.PathValue("id"))
		if err != nil {
			return err
		}
		return send(w, http.StatusOK, present(r, view, item))
	}
}

func remove(drop func(context.Context, string) error) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		err := drop(r.Context(), r.PathValue("id"))
		if err == nil {
			w.WriteHeader(http.StatusNoContent)
		}
		return err
	}
}

// present adds the annotations in which Fn's clients look for an endpoint.
func present(r *http.Request, view *catalog.View, item any) any {
	switch item := item.(type) {
	case catalog.Fn:
		item.Annotations = item.Annotations.With("fnproject.io/fn/invokeEndpoint", baseURL(r)+"/invoke/"+item.ID)
		return item
	case catalog.Trigger:
		app, _ := view.App(item.AppID) // If it has just gone, so has the endpoint.
		item.Annotations = item.Annotations.With("fnproject.io/trigger/httpEndpoint", baseURL(r)+"/t/"+url.PathEscape(app.Name)+item.Source)
		return item
	}
	return item
}

func (s *Server) getWorkflow(w http.ResponseWriter, r *http.Request) error {
	return get(s, func(v *catalog.View, app string) (catalog.Workflow, error) {
		return v.Workflow(app, r.PathValue("name"))
	})(w, r)
}

func (s *Server) putWorkflow(w http.ResponseWriter, r *http.Request) error {
	text, err := readDefinition(w, r)
	if err != nil {
		return err
	}
	workflow, err := s.Catalog.PutWorkflow(r.Context(), r.PathValue("id"), r.PathValue("name"), text)
	if err != nil {
		return err
	}
	return send(w, http.StatusOK, workflow)
}

func (s *Server) deleteWorkflow(w http.ResponseWriter, r *http.Request) error {
	return remove(func(ctx context.Context, app string) error {
		return s.Catalog.DeleteWorkflow(ctx, app, r.PathValue("name"))
	})(w, r)
}
