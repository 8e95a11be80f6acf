package main

import (
	"bytes"
	"embed"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"text/template"

	"github.com/runm-project/runm/internal/cli"
)

//go:embed *.tmpl
var sources embed.FS

func generate(out string, programDirs []string) error {
	version, tree := cli.Describe()
	runm := newCommand(tree, nil)
	pages := runm.All()
	for _, dir := range programDirs {
		if filepath.Base(dir) == runm.Name {
			continue
		}
		program, err := readProgram(dir)
		if err != nil {
			return err
		}
		program.Related, runm.Related = []*command{runm}, append(runm.Related, program)
		pages = append(pages, program)
	}

	templates, err := template.New("").Funcs(template.FuncMap{
		"version": func() string { return version },
		"upper":   strings.ToUpper,
		"roff":    roff,
		"prose":   prose,
		"quote":   quote,
		"zshSpec": zshSpec,
	}).ParseFS(sources, "*.tmpl")
	if err != nil {
		return err
	}
	write := func(name, path string, c *command) error {
		var text bytes.Buffer
		path = filepath.Join(out, path)
		if err := errors.Join(templates.ExecuteTemplate(&text, name, c), os.MkdirAll(filepath.Dir(path), 0o755)); err != nil {
			return err
		}
		return os.WriteFile(path, text.Bytes(), 0o644)
	}
	for _, c := range pages {
		if err := write("man.tmpl", "man/man8/"+c.Page()+".8", c); err != nil {
			return err
		}
	}
	return errors.Join(
		write("bash.tmpl", "bash-completion/completions/runm", runm),
		write("zsh.tmpl", "zsh/site-functions/_runm", runm),
	)
}
