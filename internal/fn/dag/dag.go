// Package dag reads and checks the file that defines a workflow. Of runm it imports
// only textfile.
package dag

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

const (
	version        = 1
	defaultTimeout = 300
	maxTimeout     = 3600
	maxInstances   = 10_000
)

// Graph is a workflow.
type Graph struct {
	Version int `json:"version"`
	// Timeout is for a whole run, in seconds.
	Timeout int             `json:"timeout"`
	Steps   map[string]Step `json:"steps"`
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
	g, err := decode(text)
	if err != nil {
		return g, err
	}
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
	var path []string
	entered, cleared := make(map[string]bool), make(map[string]bool)
	var leadsToCycle func(name string) bool
	leadsToCycle = func(name string) bool {
		if cleared[name] {
			return false
		}
		if path = append(path, name); entered[name] {
			return true
		}
		if entered[name] = true; slices.ContainsFunc(g.Steps[name].After, leadsToCycle) {
			return true
		}
		path, cleared[name] = path[:len(path)-1], true
		return false
	}
	if !slices.ContainsFunc(g.Names(), leadsToCycle) {
		return nil
	}
	return path[slices.Index(path, path[len(path)-1]):]
}

// Names returns the steps' names, sorted.
func (g Graph) Names() []string { return slices.Sorted(maps.Keys(g.Steps)) }

// Role is what follows for a step from the whole graph.
type Role struct {
	// Fn names the function that it runs.
	Fn string
	// Forked is set if a step is forked from it, and Sent if one is sent its result.
	// With neither, that is part of the workflow's result.
	Forked, Sent bool
}

// Roles returns that of each step.
func (g Graph) Roles() map[string]Role {
	forks, sent := make(map[string][]string), make(map[string]bool)
	for name, s := range g.Steps {
		forks[s.Fork] = append(forks[s.Fork], name)
		for _, sender := range s.Senders() {
			sent[sender] = true
		}
	}
	roles := make(map[string]Role)
	for next := forks[""]; len(next) > 0; next = append(next[1:], forks[next[0]]...) {
		name, s := next[0], g.Steps[next[0]]
		roles[name] = Role{Fn: cmp.Or(s.Fn, roles[s.Fork].Fn), Forked: len(forks[name]) > 0, Sent: sent[name]}
	}
	return roles
}
