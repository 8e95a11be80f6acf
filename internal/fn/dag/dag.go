// Package dag reads and checks the file that defines a workflow. It imports nothing
// of runm's.
package dag

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	version        = 1
	defaultTimeout = 300
	maxTimeout     = 3600
	maxInstances   = 10_000
)

// Graph is a workflow.
type Graph struct {
	Version int `json:"version" yaml:"version"`
	// Timeout is for a whole run, in seconds.
	Timeout int             `json:"timeout" yaml:"timeout"`
	Steps   map[string]Step `json:"steps" yaml:"steps"`
}

// Step is a node of a Graph. After Parse it has either Fn or Fork.
type Step struct {
	// Fn names a function of the app, from whose long-lived seed the step starts.
	Fn string `json:"fn,omitempty" yaml:"fn"`
	// Fork names the step that it is forked from. That is among After.
	Fork string `json:"fork,omitempty" yaml:"fork"`
	// After names its upstream steps. All but Fork send it their results.
	After []string `json:"after,omitempty" yaml:"after"`
	// Count, unless zero, fans it out into that many instances.
	Count int `json:"count,omitempty" yaml:"count"`
	// Elsewhere keeps it off the node of the step that it is forked from.
	Elsewhere bool `json:"elsewhere,omitempty" yaml:"elsewhere"`
}

// Instances returns how many times the step runs.
func (s Step) Instances() int { return max(s.Count, 1) }

// Senders returns the steps whose results it gets as messages.
func (s Step) Senders() []string {
	return slices.DeleteFunc(slices.Clone(s.After), func(name string) bool { return name == s.Fork })
}

// Parse reads a workflow in YAML or JSON, fills in its defaults, and checks it.
func Parse(text []byte) (Graph, error) {
	var file struct {
		Name  string `yaml:"name"` // The API's own copy has one.
		Graph `yaml:",inline"`
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	if err := decoder.Decode(&file); err != nil && !errors.Is(err, io.EOF) {
		return Graph{}, fmt.Errorf("%s; a workflow has version, timeout and steps, and each step, under its name, has fn, after, fork, count and elsewhere",
			strings.Join(strings.Fields(err.Error()), " "))
	}
	var rest any
	if err := decoder.Decode(&rest); rest != nil || err != nil && !errors.Is(err, io.EOF) {
		return Graph{}, errors.New("it has several documents; give one workflow at a time")
	}
	g := file.Graph
	g.Version, g.Timeout = cmp.Or(g.Version, version), cmp.Or(g.Timeout, defaultTimeout)
	switch {
	case g.Version != version:
		return g, fmt.Errorf("it has version %d, and this gateway reads version %d", g.Version, version)
	case g.Timeout < 0 || g.Timeout > maxTimeout:
		return g, fmt.Errorf("its timeout must be between 1 and %d seconds", maxTimeout)
	case len(g.Steps) == 0:
		return g, errors.New("it has no steps; give each by its name, under steps")
	}
	instances := 0
	for _, name := range g.Names() {
		step, err := g.complete(name)
		if err != nil {
			return g, fmt.Errorf("step %q %w", name, err)
		}
		if g.Steps[name], instances = step, instances+step.Instances(); instances > maxInstances {
			return g, fmt.Errorf("its steps run more than %d times in all; lower their counts", maxInstances)
		}
	}
	if cycle := g.cycle(); cycle != nil {
		return g, fmt.Errorf("it has a cycle, in which each step waits for the next: %s; remove one of those", strings.Join(cycle, " → "))
	}
	return g, nil
}

var stepName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)

// complete returns a step with its defaults. An error reads on from the step's name.
func (g Graph) complete(name string) (Step, error) {
	s := g.Steps[name]
	if s.Fork != "" {
		s.After = append(s.After, s.Fork)
	}
	s.After = slices.Compact(slices.Sorted(slices.Values(s.After)))
	if s.Fn == "" && len(s.After) == 1 {
		s.Fork = s.After[0]
	}
	for _, upstream := range s.After {
		if _, ok := g.Steps[upstream]; !ok {
			return s, fmt.Errorf("comes after %q, which is no step", upstream)
		}
	}
	switch from := g.Steps[s.Fork]; {
	case !stepName.MatchString(name):
		return s, errors.New("needs a name of up to 64 letters, digits, - and _")
	case s.Count < 0 || s.Count > maxInstances:
		return s, fmt.Errorf("needs a count between 1 and %d", maxInstances)
	case s.Fn != "" && s.Fork != "":
		return s, errors.New("has both fn and fork; a forked step runs its upstream's function, so give one")
	case s.Fn == "" && len(s.After) == 0:
		return s, errors.New("has nothing to start from; give it fn, or after")
	case s.Fn == "" && s.Fork == "":
		return s, errors.New("has several upstreams; name the one to fork from with fork, or give it fn")
	case s.Elsewhere && s.Fork == "":
		return s, errors.New("has elsewhere, which is only for a forked step")
	case from.Instances() > 1 && from.Count != s.Count:
		return s, fmt.Errorf("forks from the %d instances of %q; give it that count, or give it fn to get their results as messages", from.Count, s.Fork)
	}
	return s, nil
}

// cycle returns a path of steps that ends where it began, if there is one.
func (g Graph) cycle() []string {
	cleared := make(map[string]bool)
	var visit func(path []string, name string) []string
	visit = func(path []string, name string) []string {
		if cleared[name] {
			return nil
		}
		if i := slices.Index(path, name); i >= 0 {
			return append(path[i:], name)
		}
		path = append(path, name)
		for _, upstream := range g.Steps[name].After {
			if cycle := visit(path, upstream); cycle != nil {
				return cycle
			}
		}
		cleared[name] = true
		return nil
	}
	for _, name := range g.Names() {
		if cycle := visit(nil, name); cycle != nil {
			return cycle
		}
	}
	return nil
}

// Names returns the steps' names, sorted.
func (g Graph) Names() []string { return slices.Sorted(maps.Keys(g.Steps)) }

// Fn returns the name of the function that a step runs.
func (g Graph) Fn(name string) string {
	for g.Steps[name].Fork != "" {
		name = g.Steps[name].Fork
	}
	return g.Steps[name].Fn
}

// Uses says what becomes of a step's result: whether a step is forked from it, and
// whether one is sent it. If neither, it is part of the workflow's result.
func (g Graph) Uses(name string) (forked, sent bool) {
	for _, s := range g.Steps {
		forked = forked || s.Fork == name
		sent = sent || s.Fork != name && slices.Contains(s.After, name)
	}
	return forked, sent
}
