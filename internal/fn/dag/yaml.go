package dag

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/runm-project/runm/internal/textfile"
)

const (
	maxValues = 250_000
	maxDepth  = 16
)

// decode reads the one document in text, as it stands.
func decode(text []byte) (Graph, error) {
	var document, rest yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return Graph{}, nil
	} else if err != nil {
		if bytes.Contains(text, []byte("\n\t")) {
			err = fmt.Errorf("%w (YAML is indented with spaces, not tabs)", err)
		}
		return Graph{}, misread(textfile.Explain(err, text))
	}
	if err := decoder.Decode(&rest); !errors.Is(err, io.EOF) && (err != nil || rest.Content[0].Tag != "!!null") {
		return Graph{}, errors.New("it has several documents; give one workflow at a time")
	}
	if err := new(shape).check(&document, 0); err != nil {
		return Graph{}, err
	}

	var file struct {
		Name             string // The API's own copy has one.
		Version, Timeout int
		Steps            yaml.Node
		Unknown          unknownKeys `yaml:",inline"`
	}
	if err := cmp.Or(document.Decode(&file), file.Unknown.check()); err != nil {
		return Graph{}, misread(err)
	}
	steps, err := decodeSteps(resolve(&file.Steps))
	if err != nil {
		return Graph{}, misread(err)
	}
	return Graph{Version: file.Version, Timeout: file.Timeout, Steps: steps}, nil
}

// decodeSteps takes one at a time: the decoder would compare every two names.
func decodeSteps(list *yaml.Node) (map[string]Step, error) {
	if list.Kind != yaml.MappingNode && list.ShortTag() != "!!null" {
		return nil, fmt.Errorf("line %d: the steps are not given by their names", list.Line)
	}
	steps := make(map[string]Step)
	for pair := range slices.Chunk(list.Content, 2) {
		var s struct {
			Step    `yaml:",inline"`
			Unknown unknownKeys `yaml:",inline"`
		}
		if err := cmp.Or(pair[1].Decode(&s), s.Unknown.check()); err != nil {
			return nil, err
		}
		steps[resolve(pair[0]).Value] = s.Step
	}
	return steps, nil
}

type unknownKeys map[string]yaml.Node

func (u unknownKeys) check() error {
	if len(u) == 0 {
		return nil
	}
	key := slices.Min(slices.Collect(maps.Keys(u)))
	return fmt.Errorf("line %d: field %s not found", u[key].Line, key)
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func misread(err error) error {
	if all, ok := errors.AsType[*yaml.TypeError](err); ok {
		err = errors.New(all.Errors[0])
	}
	return fmt.Errorf("%w; a workflow has version, timeout and steps, and each step, under its name, has fn, after, fork, count and elsewhere", err)
}

// shape bounds a document before it is decoded. An alias may stand for any amount,
// and the decoder compares every two keys of a mapping, with an error for each pair
// that is equal.
type shape struct{ values int }

func (s *shape) check(n *yaml.Node, depth int) error {
	n = resolve(n)
	switch s.values++; {
	case s.values > maxValues:
		return fmt.Errorf("with its aliases written out it has more than %d values; split it", maxValues)
	case depth > maxDepth:
		return fmt.Errorf("line %d is nested more than %d deep", n.Line, maxDepth)
	case n.Kind == yaml.MappingNode:
		if err := checkKeys(n); err != nil {
			return err
		}
	}
	for _, inner := range n.Content {
		if err := s.check(inner, depth+1); err != nil {
			return err
		}
	}
	return nil
}

func checkKeys(mapping *yaml.Node) error {
	if len(mapping.Content) > 2*maxInstances {
		return fmt.Errorf("line %d has more than %d steps or keys; split it", mapping.Line, maxInstances)
	}
	lines := make(map[string]int)
	for i := 0; i < len(mapping.Content); i += 2 {
		key := resolve(mapping.Content[i])
		if first, taken := lines[key.Value]; taken {
			return fmt.Errorf("line %d: the key %q is already defined at line %d; keep one", key.Line, key.Value, first)
		}
		lines[key.Value] = key.Line
	}
	return nil
}
