package main

import (
	"regexp"
	"strings"
)

var (
	// groff sets these as typographic marks, which can't be pasted into a shell.
	roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, `"`, `\(dq`, "^", `\(ha`, "~", `\(ti`)
	lineStart   = regexp.MustCompile(`(?m)^\.`)
	code        = regexp.MustCompile("`([^`]*)`")
	indent      = regexp.MustCompile(`(?m)^(\t| {4})`)

	zshEscapes = strings.NewReplacer(`\`, `\\`, "[", `\[`, "]", `\]`, ":", `\:`)
)

// roff escapes text for a manual page, and sets what is in backquotes in bold.
func roff(text string) string {
	text = lineStart.ReplaceAllString(roffEscapes.Replace(text), `\&.`)
	return code.ReplaceAllString(text, `\fB$1\fR`)
}

// prose is roff for paragraphs. An indented one is an example, and keeps its lines.
func prose(text string) string {
	paragraphs := strings.Split(strings.Trim(text, "\n"), "\n\n")
	for i, p := range paragraphs {
		if paragraphs[i] = roff(indent.ReplaceAllString(p, "")); p != strings.TrimLeft(p, " \t") {
			paragraphs[i] = ".RS 4\n.nf\n" + paragraphs[i] + "\n.fi\n.RE"
		}
	}
	return strings.Join(paragraphs, "\n.PP\n")
}

// quote makes text one word of a shell.
func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

// zshSpec describes one name of a flag to zsh's _arguments.
func zshSpec(f flag, name string) string {
	spec := "(" + strings.Join(f.Names, " ") + ")" + name
	if f.Repeats {
		spec = "*" + name
	}
	usage := "[" + zshEscapes.Replace(f.Usage) + "]"
	if f.Value == "" {
		return quote(spec + usage)
	}
	action := map[string]string{"directory": "_files -/", "file": "_files", "": " "}[f.Completes()]
	if strings.HasPrefix(name, "--") {
		spec += "="
	}
	return quote(spec + usage + ":" + zshEscapes.Replace(f.Value) + ":" + action)
}
