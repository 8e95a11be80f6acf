package catalog

import (
	"maps"
	"slices"

	"github.com/runm-project/runm/internal/fn/call"
)

// View is the catalog at one time. It never changes, nor may what it returns.
type View struct {
	records   map[string]*record       // by the app's name
	owners    map[string]*record       // by the id of an app, a function or a trigger
	functions map[string]call.Function // by id
	revisions map[string]bool
}

func newView(records map[string]*record) *View {
	v := &View{records, make(map[string]*record), make(map[string]call.Function), make(map[string]bool)}
	for _, r := range records {
		v.owners[r.App.ID] = r
		for id, fn := range r.Fns {
			f := r.function(fn)
			v.owners[id], v.functions[id], v.revisions[f.Revision] = r, f, true
		}
		for id := range r.Triggers {
			v.owners[id] = r
		}
	}
	return v
}

// owner returns an empty record for an unknown id.
func (v *View) owner(id string) *record {
	if r := v.owners[id]; r != nil {
		return r
	}
	return new(record)
}

func find[T any](in map[string]T, key string, missing error) (T, error) {
	found, ok := in[key]
	if !ok {
		return found, missing
	}
	return found, nil
}

// App finds one by its id.
func (v *View) App(id string) (App, error) {
	if app := v.owner(id).App; app.ID == id && id != "" {
		return app, nil
	}
	return App{}, errNoApp
}

// Fn finds one by its id.
func (v *View) Fn(id string) (Fn, error) { return find(v.owner(id).Fns, id, errNoFn) }

// Trigger finds one by its id.
func (v *View) Trigger(id string) (Trigger, error) {
	return find(v.owner(id).Triggers, id, errNoTrigger)
}

// Workflow finds one by its app's id and its name.
func (v *View) Workflow(appID, name string) (Workflow, error) {
	if _, err := v.App(appID); err != nil {
		return Workflow{}, err
	}
	return find(v.owner(appID).Workflows, name, errNoWorkflow)
}

// Apps lists them all, in no order, as do Fns, Triggers and Workflows.
func (v *View) Apps() (apps []App) {
	for _, r := range v.records {
		apps = append(apps, r.App)
	}
	return apps
}

// Fns lists those of all apps.
func (v *View) Fns() (fns []Fn) {
	for _, r := range v.records {
		fns = slices.AppendSeq(fns, maps.Values(r.Fns))
	}
	return fns
}

// Triggers lists those of an app.
func (v *View) Triggers(appID string) []Trigger {
	return slices.Collect(maps.Values(v.owner(appID).Triggers))
}

// Workflows lists those of an app.
func (v *View) Workflows(appID string) []Workflow {
	return slices.Collect(maps.Values(v.owner(appID).Workflows))
}

// Function returns the function of that id, ready to run.
func (v *View) Function(id string) (call.Function, error) { return find(v.functions, id, errNoFn) }

// Triggered returns the function that a path under an app leads to.
func (v *View) Triggered(appName, source string) (call.Function, error) {
	r, err := find(v.records, appName, errNoApp)
	if err != nil {
		return call.Function{}, err
	}
	for _, t := range r.Triggers {
		if t.Source == source {
			return v.Function(t.FnID)
		}
	}
	return call.Function{}, errNoTrigger
}

// Plan returns an app's workflow, ready to run.
func (v *View) Plan(appName, name string) (Plan, error) {
	r, err := find(v.records, appName, errNoApp)
	if err != nil {
		return Plan{}, err
	}
	w, err := find(r.Workflows, name, errNoWorkflow)
	if err != nil {
		return Plan{}, err
	}
	return r.plan(w)
}

// Obsolete reports whether no function has that revision.
func (v *View) Obsolete(revision string) bool { return !v.revisions[revision] }
