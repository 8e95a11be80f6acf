package catalog

import (
	"context"
	"net/http"

	"github.com/runm-project/runm/internal/fn/call"
	"github.com/runm-project/runm/internal/fn/dag"
)

var errNoWorkflow = call.Errorf(http.StatusNotFound, "Workflow not found")

// Workflow is a graph of an app's functions.
type Workflow struct {
	Name string `json:"name"`
	dag.Graph
}

// SortKey orders a list by name.
func (w Workflow) SortKey() string { return w.Name }

// PutWorkflow adds or replaces a workflow, given the text of its file.
func (c *Catalog) PutWorkflow(ctx context.Context, appID, name string, text []byte) (Workflow, error) {
	graph, err := dag.Parse(text)
	w := Workflow{name, graph}
	switch {
	case len(name) > maxName || !isWord(name):
		return w, invalid("Invalid workflow name: use up to %d letters, digits, - and _", maxName)
	case err != nil:
		return w, invalid("Invalid workflow: %v", err)
	}
	return w, c.changeApp(ctx, appID, func(r *record) error {
		r.Workflows[name] = w
		_, err := r.plan(w)
		return err
	})
}

// DeleteWorkflow deletes a workflow.
func (c *Catalog) DeleteWorkflow(ctx context.Context, appID, name string) error {
	return c.changeApp(ctx, appID, func(r *record) error {
		if _, ok := r.Workflows[name]; !ok {
			return errNoWorkflow
		}
		delete(r.Workflows, name)
		return nil
	})
}

// Plan is a workflow that is ready to run.
type Plan struct {
	dag.Graph
	// Roles and Functions have that of each step.
	Roles     map[string]dag.Role
	Functions map[string]call.Function
}

func (r *record) plan(w Workflow) (Plan, error) {
	p, byName := Plan{w.Graph, w.Roles(), make(map[string]call.Function)}, make(map[string]call.Function)
	for _, step := range w.Names() {
		name := p.Roles[step].Fn
		if _, known := byName[name]; !known {
			fn, ok := r.fnNamed(name)
			if !ok {
				return p, invalid("Invalid workflow: step %q needs the function %q, which the app %s lacks; create it", step, name, r.App.Name)
			}
			byName[name] = r.function(fn)
		}
		if p.Functions[step] = byName[name]; byName[name].Cached && w.Steps[step].Fork != "" {
			return p, invalid("Invalid workflow: step %q is forked, and its function %q is annotated never to be; give the step fn", step, name)
		}
	}
	return p, nil
}
