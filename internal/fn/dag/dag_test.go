package dag

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/runm-project/runm/internal/testbed/cost"
)

const sample = `# a comment
steps:
  a: {fn: f}
  b: {after: [a], count: 2}
  c: {fork: b, after: [a], count: 2}
`

func TestParseFillsInDefaultsHoweverTheFileWasSaved(t *testing.T) {
	want := Graph{Version: 1, Timeout: 300, Steps: map[string]Step{
		"a": {Fn: "f"},
		"b": {Fork: "a", After: []string{"a"}, Count: 2},
		"c": {Fork: "b", After: []string{"a", "b"}, Count: 2},
	}}
	tabbed, err := json.MarshalIndent(want, "", "\t")
	if err != nil {
		t.Fatal(err)
	}
	var wide []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + sample)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, text := range []string{sample, "\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n"), string(wide), string(tabbed), "\ufeff" + string(tabbed)} {
		if got, err := Parse([]byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

var refusals = map[string]string{
	``:                                     "no steps",
	`[`:                                    "line 1",
	`{version: 2, steps: {a: {fn: f}}}`:    "version 2",
	`{timeout: 9999, steps: {a: {fn: f}}}`: "between 1 and 3600",
	`steps: {a: {fn: f, before: [b]}}`:     "field before not found",
	`steps: {a: {fn: f}, a: {fn: g}}`:      "already defined",
	`steps: {a/b: {fn: f}}`:                "needs a name",
	`steps: [a, b]`:                        "by their names",
	"steps:\n\ta: {fn: f}":                 "not tabs",
	"timeout:\u00a01\nsteps: {}":           "line 1 has a no-break space",
	`steps: {a: {}}`:                       "nothing to start from",
	`steps: {a: {after: [b]}}`:             `"b", which is no step`,
	`steps: {a: {after: [a]}}`:             "a → a",
	`steps: {a: {fn: f, count: -1}}`:       "needs a count",
	`steps: {a: {fn: f, elsewhere: true}}`: "only for a forked step",

	"steps: {a: {fn: f}}\n---\nsteps: {b: {fn: f}}":               "several documents",
	`steps: {a: {fn: f}, b: {fn: f, fork: a}}`:                    "both fn and fork",
	`steps: {a: {fn: f}, b: {fn: f}, c: {after: [a, b]}}`:         "name the one to fork from",
	`steps: {a: {fn: f, count: 2}, b: {after: [a]}}`:              "give it that count",
	`steps: {a: {fn: f, count: 9000}, b: {fn: f, count: 9000}}`:   "more than 10000 times",
	`steps: {a: {fn: f}, b: {fork: c, after: [a]}, c: {fork: b}}`: "b → c → b",
}

func TestParseNamesWhatIsWrong(t *testing.T) {
	for text, phrase := range refusals {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("%s: got %v, want %q", text, err, phrase)
		}
	}
}

// What Parse takes can be run, and is the same when it has been stored.
func FuzzParse(f *testing.F) {
	f.Add(sample)
	for text := range refusals {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var g Graph
		var err error
		if cost.AtMost(t, 64<<20+1000*len(text), func() { g, err = Parse([]byte(text)) }); err != nil {
			return
		}
		roles := g.Roles()
		for name, s := range g.Steps {
			if roles[name].Fn == "" || s.Fork != "" && (!roles[s.Fork].Forked || roles[s.Fork].Fn != roles[name].Fn) {
				t.Errorf("step %s has the role %+v, and forks from one with %+v", name, roles[name], roles[s.Fork])
			}
			if slices.ContainsFunc(s.Senders(), func(sender string) bool { return !roles[sender].Sent }) {
				t.Errorf("step %s waits for a result that is not sent", name)
			}
		}
		stored, _ := json.Marshal(g) // It is plain data.
		var again Graph
		if err := json.Unmarshal(stored, &again); err != nil || !reflect.DeepEqual(again, g) {
			t.Errorf("%+v came back as %+v, %v", g, again, err)
		}
	})
}
