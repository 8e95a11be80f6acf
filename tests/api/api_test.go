// Package api holds the module's public Go API to released.txt, which has a line for
// each name that was released. `make record` adds lines, and never takes one out.
package api

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/runm-project/runm/internal/stored"
)

const module = "github.com/runm-project/runm/"

func TestReleasedAPIIsKept(t *testing.T) {
	var current []string
	for _, path := range list(t, "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "../../...") {
		if !strings.Contains(path, "/internal/") && !strings.HasPrefix(path, module+"tests/") {
			current = append(current, describe(load(t, path))...)
		}
	}
	for _, line := range current {
		if strings.Contains(line, "internal/") {
			t.Errorf("this promises an internal type: %s", line)
		}
	}
	keep(t, "released.txt", current)
}

// A descriptor holds its kinds as numbers, so a constant put among others would change
// them. Its offsets count from the bases.
func TestStoredNumbersAreKept(t *testing.T) {
	keep(t, "numbers.txt", slices.DeleteFunc(describe(load(t, module+"internal/descriptor")), func(line string) bool {
		return !strings.Contains(line, ": const ") || strings.Contains(line, " untyped ") && !strings.Contains(line, "Base ")
	}))
}

func keep(t *testing.T, file string, current []string) {
	t.Helper()
	slices.Sort(current)
	text, err := os.ReadFile(file)
	must(t, err)
	released := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	if lost := stored.Missing(released, current); lost != "" {
		t.Fatalf("these were released, and are gone or changed:\n%s", lost)
	}
	if added := stored.Missing(current, released); stored.Recording() && !t.Failed() {
		must(t, os.WriteFile(file, []byte(strings.Join(current, "\n")+"\n"), 0o644))
	} else if added != "" {
		t.Errorf("these are new; if they are to be kept for ever, run `make record`:\n%s", added)
	}
}

func list(t *testing.T, args ...string) []string {
	t.Helper()
	cmd := exec.Command("go", append([]string{"list", "-buildvcs=false", "-tags", "seccomp,urfave_cli_no_docs"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	must(t, err)
	return strings.Fields(string(out))
}

// load returns a package as the compiler has it.
func load(t *testing.T, path string) *types.Package {
	t.Helper()
	pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(list(t, "-export", "-f", "{{.Export}}", path)[0])
	}).Import(path)
	must(t, err)
	return pkg
}

// describe returns a line for each constant, variable, function, type, field and method.
func describe(pkg *types.Package) (lines []string) {
	add := func(format string, args ...any) {
		lines = append(lines, strings.TrimPrefix(pkg.Path(), module)+": "+fmt.Sprintf(format, args...))
	}
	text := func(t types.Type) string { return types.TypeString(unnamed(t), types.RelativeTo(pkg)) }
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch object := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			add("const %s %s = %s", name, text(object.Type()), object.Val())
		case *types.Var:
			add("var %s %s", name, text(object.Type()))
		case *types.Func:
			add("func %s%s", name, strings.TrimPrefix(text(object.Type()), "func"))
		case *types.TypeName:
			t := object.Type()
			if fields, ok := t.Underlying().(*types.Struct); object.IsAlias() {
				add("type %s = %s", name, text(types.Unalias(t)))
			} else if !ok { // An interface is one line, since a new method breaks it.
				add("type %s %s", name, text(t.Underlying()))
			} else {
				add("type %s struct", text(t))
				for field := range fields.Fields() {
					if field.Exported() {
						add("field %s.%s %s", name, field.Name(), text(field.Type()))
					}
				}
			}
			for _, receiver := range []types.Type{t, types.NewPointer(t)} {
				for method := range types.NewMethodSet(receiver).Methods() {
					if method.Obj().Exported() {
						add("method (%s) %s%s", text(receiver), method.Obj().Name(), strings.TrimPrefix(text(method.Type()), "func"))
					}
				}
			}
		}
	}
	return lines
}

// unnamed takes the names off a function's parameters and results, which are no promise.
func unnamed(t types.Type) types.Type {
	f, ok := t.(*types.Signature)
	if !ok || f.TypeParams() != nil {
		return t
	}
	strip := func(tuple *types.Tuple) *types.Tuple {
		var vars []*types.Var
		for v := range tuple.Variables() {
			vars = append(vars, types.NewParam(token.NoPos, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(vars...)
	}
	return types.NewSignatureType(nil, nil, nil, strip(f.Params()), strip(f.Results()), f.Variadic())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
