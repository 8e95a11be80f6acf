package catalog

import (
	"cmp"
	"context"
	"net/http"
	"strings"

	"github.com/runm-project/runm/internal/fn/call"
)

var errNoTrigger = call.Errorf(http.StatusNotFound, "Trigger not found")

// Trigger binds a path under its app to a function.
type Trigger struct {
	Common
	AppID  string `json:"app_id"`
	FnID   string `json:"fn_id"`
	Type   string `json:"type"`
	Source string `json:"source"`
}

func (t *Trigger) apply(patch Trigger) error {
	t.Name, t.Type, t.Source = cmp.Or(patch.Name, t.Name), cmp.Or(patch.Type, t.Type), cmp.Or(patch.Source, t.Source)
	t.AppID, t.FnID = cmp.Or(patch.AppID, t.AppID), cmp.Or(patch.FnID, t.FnID)
	switch {
	case t.AppID == "":
		return invalid("Missing App ID on Trigger")
	case t.Name == "":
		return invalid("Missing name on Trigger")
	case len(t.Name) > maxName:
		return invalid("Trigger name must be %d characters or less", maxName)
	case !isWord(t.Name):
		return invalid("Invalid name for Trigger")
	case t.FnID == "":
		return invalid("Missing Fn ID on Trigger")
	case t.Type != "http":
		return invalid("Trigger Type Not Supported")
	case t.Source == "":
		return invalid("Missing Trigger Source")
	case !strings.HasPrefix(t.Source, "/"):
		return invalid("Missing Trigger Source Prefix '/'")
	}
	return t.Common.apply(patch.Common)
}

// CreateTrigger adds a trigger, and returns it with its id.
func (c *Catalog) CreateTrigger(ctx context.Context, given Trigger) (Trigger, error) {
	t := Trigger{Common: newCommon()}
	if given.ID != "" {
		return t, invalid("ID cannot be provided for Trigger creation")
	}
	if err := t.apply(given); err != nil {
		return t, err
	}
	return t, c.changeApp(ctx, t.AppID, func(r *record) error { return c.putTrigger(r, t) })
}

// UpdateTrigger merges a patch into a trigger.
func (c *Catalog) UpdateTrigger(ctx context.Context, id string, patch Trigger) (t Trigger, err error) {
	if patch.ID != "" && patch.ID != id {
		return t, invalid("ID in path does not match ID in body")
	}
	err = c.changeOwner(ctx, id, errNoTrigger, func(r *record) error {
		var ok bool
		if t, ok = r.Triggers[id]; !ok {
			return errNoTrigger
		}
		if err := t.apply(patch); err != nil {
			return err
		}
		return c.putTrigger(r, t)
	})
	return t, err
}

func (c *Catalog) putTrigger(r *record, t Trigger) error {
	if _, ours := r.Fns[t.FnID]; !ours || t.AppID != r.App.ID {
		_, err := c.View().Fn(t.FnID)
		return cmp.Or(err, invalid("Invalid Fn ID - not owned by specified app"))
	}
	for _, other := range r.Triggers {
		switch {
		case other.ID == t.ID:
		case other.Name == t.Name && other.FnID == t.FnID:
			return call.Errorf(http.StatusConflict, "Trigger already exists")
		case other.Source == t.Source:
			return call.Errorf(http.StatusConflict, "Trigger with the same type and source exists on this app")
		}
	}
	r.Triggers[t.ID] = t
	return nil
}

// DeleteTrigger deletes a trigger.
func (c *Catalog) DeleteTrigger(ctx context.Context, id string) error {
	return c.changeOwner(ctx, id, errNoTrigger, func(r *record) error {
		if _, ok := r.Triggers[id]; !ok {
			return errNoTrigger
		}
		delete(r.Triggers, id)
		return nil
	})
}
