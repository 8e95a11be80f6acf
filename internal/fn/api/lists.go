package api

import (
	"cmp"
	"encoding/base64"
	"net/http"
	"slices"
	"strconv"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/catalog"
)

const defaultPerPage, maxPerPage = 30, 100

type page struct {
	NextCursor string `json:"next_cursor,omitempty"`
	Items      []any  `json:"items"`
}

// list serves a page of what gather finds. A cursor is the key of the last item of
// the page before, so it holds though items come and go.
func list[T interface{ SortKey() string }](s *Server, gather func(*catalog.View, *http.Request) ([]T, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		query := r.URL.Query()
		after, err := base64.RawURLEncoding.DecodeString(query.Get("cursor"))
		if err != nil {
			return call.Errorf(http.StatusBadRequest, "Invalid cursor: send the next_cursor of the page before")
		}
		perPage, _ := strconv.Atoi(query.Get("per_page"))
		perPage = min(cmp.Or(max(perPage, 0), defaultPerPage), maxPerPage)

		view, err := s.Catalog.Refresh(r.Context())
		if err != nil {
			return err
		}
		items, err := gather(view, r)
		if err != nil {
			return err
		}
		items = slices.DeleteFunc(items, func(item T) bool { return item.SortKey() <= string(after) })
		slices.SortFunc(items, func(a, b T) int { return cmp.Compare(a.SortKey(), b.SortKey()) })

		p := page{Items: []any{}}
		if len(items) > perPage {
			items = items[:perPage]
			p.NextCursor = base64.RawURLEncoding.EncodeToString([]byte(items[perPage-1].SortKey()))
		}
		for _, item := range items {
			p.Items = append(p.Items, present(r, view, item))
		}
		return send(w, http.StatusOK, p)
	}
}

// excludes reports whether the query has a filter that a value fails.
func excludes(r *http.Request, filter, value string) bool {
	wanted := r.URL.Query().Get(filter)
	return wanted != "" && wanted != value
}

func apps(v *catalog.View, r *http.Request) ([]catalog.App, error) {
	return slices.DeleteFunc(v.Apps(), func(app catalog.App) bool { return excludes(r, "name", app.Name) }), nil
}

func fns(v *catalog.View, r *http.Request) ([]catalog.Fn, error) {
	return slices.DeleteFunc(v.Fns(), func(fn catalog.Fn) bool {
		return excludes(r, "app_id", fn.AppID) || excludes(r, "name", fn.Name)
	}), nil
}

func triggers(v *catalog.View, r *http.Request) ([]catalog.Trigger, error) {
	app := r.URL.Query().Get("app_id")
	if app == "" {
		return nil, call.Errorf(http.StatusBadRequest, "Missing App ID on Trigger")
	}
	return slices.DeleteFunc(v.Triggers(app), func(t catalog.Trigger) bool {
		return excludes(r, "fn_id", t.FnID) || excludes(r, "name", t.Name)
	}), nil
}

func workflows(v *catalog.View, r *http.Request) ([]catalog.Workflow, error) {
	app, err := v.App(r.PathValue("id"))
	return v.Workflows(app.ID), err
}
