package install

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// help is what --help says of a command: the measure of the manual and of
// completion.
type help struct {
	line            string // such as "runm seed list"
	commands, flags []string
}

var (
	helpCommands = regexp.MustCompile(`(?s)\nCOMMANDS:\n(.*?)\n\n`)
	helpCommand  = regexp.MustCompile(`(?m)^   ([a-z][\w-]*)`)
	helpFlags    = regexp.MustCompile(`(?m)^   (-.*?)(  | \[ |$)`)
	flagName     = regexp.MustCompile(`(?:^|, )(--?\w[\w-]*)`)
)

// askHelp returns the help of a command, and of all that are below it.
func askHelp(t *testing.T, words ...string) []help {
	text := output(t, byMake.path("bin/runm"), append(words, "--help")...)
	h := help{line: strings.Join(append([]string{"runm"}, words...), " ")}
	_, options, _ := strings.Cut(text, "OPTIONS:\n")
	for _, names := range helpFlags.FindAllStringSubmatch(options, -1) {
		for _, name := range flagName.FindAllStringSubmatch(names[1], -1) {
			h.flags = append(h.flags, name[1])
		}
	}
	if !slices.Contains(h.flags, "--help") {
		t.Fatalf("found no flags in:\n%s", text)
	}
	var below []help
	for _, name := range helpCommand.FindAllStringSubmatch(helpCommands.FindString(text), -1) {
		if name[1] != "help" {
			h.commands = append(h.commands, name[1])
			below = append(below, askHelp(t, append(slices.Clip(words), name[1])...)...)
		}
	}
	if len(words) == 0 && !slices.Contains(h.commands, "fork") {
		t.Fatalf("found no commands in:\n%s", text)
	}
	return append([]help{h}, below...)
}

func (h help) page() string { return strings.ReplaceAll(h.line, " ", "-") }

func (i installation) man(t *testing.T, args ...string) string {
	t.Helper()
	cmd := exec.Command("man", append([]string{"--manpath", i.path("share/man")}, args...)...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C.UTF-8", "MANWIDTH=80"}
	return outputOf(t, cmd)
}

func TestEveryCommandAndProgramHasAPage(t *testing.T) {
	pages := slices.Clone(programs)
	for _, h := range askHelp(t) {
		pages = append(pages, h.page())
	}
	eachComplete(t, func(t *testing.T, i installation) {
		i.man(t, append([]string{"--where"}, pages...)...)
		for _, program := range programs {
			if text := i.man(t, "--warnings=w", program); !strings.Contains(text, "DESCRIPTION") {
				t.Errorf("the page of %s describes nothing:\n%s", program, text)
			}
		}
	})
}

func TestPagesRenderWithEveryFlag(t *testing.T) {
	for _, h := range askHelp(t) {
		text := byDeb.man(t, "--warnings=w", h.page())
		words := strings.Fields(strings.ReplaceAll(text, ",", " "))
		for _, want := range slices.Concat(h.commands, h.flags) {
			if !slices.Contains(words, want) {
				t.Errorf("%s lacks %s:\n%s", h.page(), want, text)
			}
		}
	}
}
