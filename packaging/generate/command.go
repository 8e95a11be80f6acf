package main

import (
	"fmt"
	"go/parser"
	"go/token"
	"path/filepath"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// A command is a program, or one of runm's commands, as the templates see it.
type command struct {
	Name, Summary, Operands, Description string

	Flags    []flag
	Parent   *command
	Commands []*command
	Related  []*command // other pages to see
}

type flag struct {
	Names          []string // with their dashes
	Value          string   // what stands for its value; empty if it takes none
	Usage, Default string
	Env            []string
	Repeats        bool
}

func newCommand(from *cli.Command, parent *command) *command {
	c := &command{Name: from.Name, Summary: from.Usage, Operands: from.ArgsUsage, Description: from.Description, Parent: parent}
	for p := parent; p != nil; p = p.Parent {
		c.Related = append(c.Related, p)
	}
	for _, f := range append(from.VisibleFlags(), cli.HelpFlag) {
		c.Flags = append(c.Flags, newFlag(f.(cli.DocGenerationFlag)))
	}
	for _, sub := range from.VisibleCommands() {
		c.Commands = append(c.Commands, newCommand(sub, c))
	}
	return c
}

func newFlag(from cli.DocGenerationFlag) flag {
	f := flag{Usage: strings.ReplaceAll(from.GetUsage(), "`", ""), Env: from.GetEnvVars()}
	for _, name := range from.Names() {
		f.Names = append(f.Names, strings.Repeat("-", min(len(name), 2))+name)
	}
	if !from.TakesValue() {
		return f
	}
	f.Value = "VALUE"
	if parts := strings.Split(from.GetUsage(), "`"); len(parts) > 2 {
		f.Value = parts[1]
	}
	if text := strings.Trim(from.GetDefaultText(), `"`); text != "0" && text != "0s" {
		f.Default = text
	}
	slice, ok := from.(cli.DocGenerationSliceFlag)
	f.Repeats = ok && slice.IsSliceFlag()
	return f
}

// readProgram describes the program in dir by its package comment.
func readProgram(dir string) (*command, error) {
	path := filepath.Join(dir, "main.go")
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.PackageClauseOnly|parser.ParseComments)
	if err != nil {
		return nil, err
	}
	name, comment := filepath.Base(dir), strings.TrimPrefix(file.Doc.Text(), "Command ")
	if comment == "" {
		return nil, fmt.Errorf("%s needs a package comment, which becomes its manual page", path)
	}
	// Go capitalises the name that opens the comment.
	if first, _, _ := strings.Cut(comment, " "); strings.EqualFold(first, name) {
		comment = name + comment[len(first):]
	}
	summary, _, _ := strings.Cut(strings.Join(strings.Fields(comment), " ")+" ", ". ")
	summary = strings.TrimPrefix(strings.TrimPrefix(summary, name+" "), "is ")
	return &command{Name: name, Summary: summary, Description: comment}, nil
}

// All returns the command, and all that are below it.
func (c *command) All() []*command {
	all := []*command{c}
	for _, sub := range c.Commands {
		all = append(all, sub.All()...)
	}
	return all
}

// Line returns the words that run the command, such as "runm seed list".
func (c *command) Line() string {
	if c.Parent == nil {
		return c.Name
	}
	return c.Parent.Line() + " " + c.Name
}

// Page returns the name of the command's manual page.
func (c *command) Page() string { return strings.ReplaceAll(c.Line(), " ", "-") }

// Completes says what to offer as the first operand: "container", "file" or "".
func (c *command) Completes() string {
	first, _, _ := strings.Cut(c.Operands, " ")
	// The id that these take is one that no container has yet.
	if first == "ID" && !slices.Contains([]string{"create", "restore", "run"}, c.Name) {
		return "container"
	}
	return completes(first)
}

// Completes says what to offer as the flag's value: "directory", "file" or "".
func (f flag) Completes() string { return completes(f.Value) }

func completes(placeholder string) string {
	return map[string]string{"DIR": "directory", "FILE": "file", "PATH": "file"}[placeholder]
}
